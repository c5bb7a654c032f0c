"""The transforms on unbounded input, on Beam's streaming direct runner."""

import time
from datetime import UTC, datetime
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from ldpstream.protocol import InputError
from ldpstream.schemas import parse_study
from ldpstream.storage.tables import shards
from ldpstream.storage.tables.store import Store
from ldpstream.transforms import TrackMean
from ldpstream.transforms.unbounded import epoch_windows
from support import worlds
from support.collectors import DAY, ORIGIN
from support.command import (
    avro_rows,
    between,
    closed_epochs,
    protocol_alone,
    public_files,
    published,
    snapshot,
    write_parquet,
    write_study,
)
from support.streams import assert_emitted, day_by_day, noted, scripted, track

KEYS, SMALL = worlds.study_keys(4), worlds.small()


@pytest.fixture
def follow(ldpstream, key_file):
    def run(keys, stream, **arguments):
        with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
            track(pipeline | stream, parse_study(keys), **{"key_file": key_file, "shards": 2} | arguments)

    return run


@pytest.mark.filterwarnings("ignore:The paper's error bound")
@pytest.mark.parametrize("case", ["tuned", "paper", "discovered items", "adaptive"])
def test_paced_and_then_in_a_jump_over_several_updates(follow, case):
    keys, world = worlds.at_the_caps(case)
    table, count = world.table(), len(world.events)
    follow(keys, scripted(*day_by_day(table, 0, 8), between(table, 8, count), count))
    assert published() == protocol_alone(keys, world)
    assert sum(row["updated"] for row in avro_rows("out/public/estimates.avro")[8:]) >= 2
    assert_emitted(range(1, count + 1))


def test_it_writes_the_same_folder_as_run_with_empty_shards_and_empty_epochs(follow, ldpstream, key_file):
    keys, table = worlds.study_keys(6), worlds.World.draw([0.2] * 4, 3, active=[[1], [0], [1], [1]]).table()
    follow(keys, scripted(*day_by_day(table, 0, 6)), shards=8)
    ldpstream("run", write_study(keys), write_parquet(table, "e"), "--out", "ran", "--key", key_file, "--until", 6)
    assert public_files("out") == public_files("ran")
    assert {name.split("-")[0] for name in snapshot("out/private/work")} == {"center", "ledger", "tallies"}


def test_rows_within_the_lateness_count_and_later_ones_go_aside(follow):
    table = SMALL.table()
    first, straggler = between(table, 0, 1), between(table, 0, 1)[:1].set_column(0, "user", [["straggler"]])
    unusable = first[:1].set_column(0, "user", [[""]])
    follow(
        KEYS,
        scripted(first[100:], 1.04, first[:100], 1.05, straggler, unusable, between(table, 1, 4), 5),
        allowed_lateness="1h",
    )
    assert published() == protocol_alone(KEYS, SMALL)
    assert [(row["reason"], row["row"]["user"]) for row in noted("out-late")] == [("late", "straggler")]
    assert "no usable user" in next(Path("out/private/rejected").iterdir()).read_text()


@pytest.mark.parametrize("successor", ["transform", "run"])
def test_a_drain_closes_no_open_epoch_and_loses_no_row(follow, ldpstream, successor):
    table = SMALL.table()
    follow(KEYS, scripted(*day_by_day(table, 0, 2), between(table, 2, 3.5)))
    assert closed_epochs() == 2
    if successor == "run":
        ldpstream("run", write_study(KEYS), write_parquet(between(table, 3.5, 4), "rest"), "--out", "out")
    else:
        follow(KEYS, scripted(between(table, 3.5, 4), 4), shards=3)
        assert_emitted([1, 2, 3, 4])
    assert published() == protocol_alone(KEYS, SMALL)


def test_other_rows_for_a_published_epoch_change_nothing(follow):
    follow(KEYS, scripted(*day_by_day(SMALL.table(), 0, 2)), keep_reports=True)
    before, other = snapshot("out/public"), worlds.World.draw([0.9] * 2, 30).table()
    follow(KEYS, scripted(*day_by_day(other, 0, 2)), keep_reports=True)
    assert snapshot("out/public") == before
    assert len(noted("out-late")) == len(other)


def test_a_watermark_ahead_of_the_clock_closes_only_what_has_ended(follow):
    start = int(time.time()) - int(1.5 * DAY)
    keys = KEYS | {"epochs": KEYS["epochs"] | {"start": datetime.fromtimestamp(start, UTC).isoformat()}}
    rows = [{"user": n, "time": start + day * DAY, "value": 1, "weight": 1} for n in range(50) for day in (0, 1)]
    stream = Stream().add_elements([TimestampedValue(row, row["time"]) for row in rows])
    follow(keys, stream.advance_watermark_to(start + 900 * DAY).advance_watermark_to_infinity())
    assert closed_epochs() == 1


def test_a_watermark_closes_nothing_before_any_row_has_come(follow):
    follow(KEYS, scripted(3))
    assert closed_epochs() == 0


def test_elements_that_are_stamped_with_another_clock_are_refused(follow):
    stream = Stream().advance_watermark_to(ORIGIN + 99 * DAY).add_elements(SMALL.table().to_pylist())
    with pytest.raises(Exception, match="timestamp_policy"):
        follow(KEYS, stream.advance_watermark_to_infinity())
    assert closed_epochs() == 0


def test_rounds_go_by_their_numbers_and_estimates_lie_in_their_windows(ldpstream):
    study, stream = worlds.study(epochs={"rounds": 10, "count": 3}, input={}), Stream()
    for number in (1, 10, 11, 25):
        stream.add_elements([TimestampedValue({"user": n, "round": number, "value": 1}, number) for n in range(40)])
        stream.advance_watermark_to(number)
    seen = Path("seen").absolute()

    def describe(row, window=beam.DoFn.WindowParam):
        with seen.open("a") as file:
            print(row.epoch, row.active, int(window.start), int(window.end), file=file)

    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        _ = pipeline | stream.advance_watermark_to_infinity() | TrackMean(study, out="out") | beam.Map(describe)
    assert seen.read_text().splitlines() == ["1 40 1 11", "2 40 11 21"]


def test_state_stays_bounded_in_a_study_that_does_not_say_how_many_users_it_has(follow, monkeypatch):
    """With the limits made tiny, sums go to the folder as they come, and a closing takes more shards than the graph."""
    monkeypatch.setattr(epoch_windows, "_FEWEST_COMBINED", 50)
    monkeypatch.setattr(epoch_windows, "_MOST_HELD_BYTES", 100)
    monkeypatch.setattr(shards, "_SHARD_BYTES", 5000)
    held, keep = [], epoch_windows.HoldOpenEpochs._replace
    monkeypatch.setattr(
        epoch_windows.HoldOpenEpochs, "_replace", lambda *given: held.append(len(given[3])) or keep(*given)
    )
    keys, table = worlds.adaptive_keys(2), SMALL.table()
    parts = [between(table, day / 2, day / 2 + 0.5) for day in range(4)]
    follow(keys, scripted(*parts[:2], 1, *parts[2:], 2), shards=None)
    assert published() == protocol_alone(keys, SMALL)
    assert set(held) == {0}
    assert len(list(Path("out/private/work").glob("ledger*"))) > 4


def test_counters_come_from_keyed_state_and_sums_are_added_up_in_it(follow, monkeypatch):
    read, names = Store.read, []
    monkeypatch.setattr(
        Store, "read", lambda store, stored, *rest: names.append(stored.name) or read(store, stored, *rest)
    )
    monkeypatch.setattr(epoch_windows, "_FEWEST_COMBINED", 150)
    table = SMALL.table()
    halves = [
        part
        for day in range(4)
        for part in (between(table, day, day + 0.5), between(table, day + 0.5, day + 1), day + 1)
    ]
    follow(KEYS, scripted(*halves))
    assert published() == protocol_alone(KEYS, SMALL)
    assert {name.split("-")[0] for name in names} == {"source"}


def test_mistakes_are_refused_when_the_pipeline_is_built():
    events = beam.Pipeline("BundleBasedDirectRunner") | scripted(pa.table({"time": []}))
    with pytest.raises(InputError, match="out=DIR"):
        _ = events | TrackMean(worlds.study())
    with pytest.raises(InputError, match="allowed_lateness"):
        TrackMean(worlds.study(), allowed_lateness=-1)
