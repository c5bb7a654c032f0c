"""With segments, kept messages say nothing of who sent them: counts by segment would give each sender's away."""

import json
from operator import itemgetter
from pathlib import Path

import numpy as np

from support import worlds
from support.collectors import Clock, move_on, move_until_closed
from support.command import avro_rows, snapshot, write_parquet, write_study
from support.internals import collecting
from support.releases import RECORDS, Release
from support.worlds import ITEMS, ItemWorld

MESSAGE = itemgetter("epoch", "kind", "value")


def test_a_gateway_publishes_every_message_with_no_id_and_the_same_from_any_shards(ldpstream, key_file):
    write_study(worlds.adaptive_keys(3, statistic=worlds.frequency(), segments={"arm": ["A", "B"]}))
    table = ItemWorld.draw([[0.4, 0.3, 0.2, 0.1]] * 3, ITEMS, 1500).table()
    write_parquet(table.append_column("arm", [np.resize(["A", "B"], len(table))]), "events")
    for shards in (1, 3):
        ldpstream(
            "run", "study.toml", "events", "--out", shards, "--key", key_file, "--keep-reports", "--shards", shards
        )
    kept = avro_rows(*Path("3/public/reports").iterdir())
    assert {row["user"] for row in kept} == {""}
    assert snapshot("1/public") == snapshot("3/public")
    assert kept == sorted(kept, key=lambda row: (row["epoch"], row["kind"] == "estimate", row["value"]))
    for oracle in (each for each in avro_rows(*Path("3/public/oracles").iterdir()) if not each["segment"]):
        answers = [row["value"] for row in kept if (row["epoch"], row["kind"]) == (oracle["epoch"], "estimate")]
        assert answers == np.repeat(oracle["values"], oracle["times"]).tolist() != []
    wholes = [row for row in avro_rows("3/public/estimates.avro") if not row["segment"]]
    assert len(kept) == sum(row["votes"] + row["reports"] for row in wholes)
    assert not list(Path("3/private/work").glob("*.avro"))


def test_so_does_a_collector(ldpstream):
    Release(RECORDS / "format-2").unpack("collector")
    stop, earlier = json.loads(Path("stop.json").read_text()), set(Path("out/public/reports").iterdir())
    clock, last = Clock(stop["days"]), stop["bulletin"]["open"][-1]["epoch"]
    with collecting(clock, 1) as url:
        move_on(clock, last + 0.9, url)
        move_until_closed(clock, url, last)
    kept = avro_rows(*set(Path("out/public/reports").iterdir()) - earlier)
    assert {row["user"] for row in kept} == {""}
    theirs = [
        row for row in avro_rows(*Path("expected/reports").iterdir()) if row["epoch"] > stop["bulletin"]["closed"]
    ]
    assert sorted(map(MESSAGE, kept)) == sorted(map(MESSAGE, theirs))
