import json
import os
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.devices.collector.server import local_store
from ldpstream.protocol.messages import STRATA
from ldpstream.protocol.parts.reserve import CHANCES
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.folder import held_folder
from support import worlds
from support.collectors import Clock
from support.command import avro_rows, between, drop, snapshot, write_parquet, write_study
from support.erasure import forget, killed_at_each_change, private_bytes, stored_among
from support.releases import RECORDS, Release, assert_one_role_each, finish_collecting, follow, go_on, sent
from support.worlds import World

RUN = ("run", "study.toml", "--out", "out", "--keep-reports")
KEYS = worlds.adaptive_keys(4, input={})
ANN = "123e4567-e89b-12d3-a456-426614174000"


def small_folder(ldpstream, *more_lines, keys=KEYS):
    """Close two of four days. Ann and the user 17 have open sums, rejected rows and malformed lines."""
    write_study(keys)
    lines = [f"{user},2024-01-0{day}T10:00:00Z,1" for day in (1, 2, 3) for user in (ANN, *range(100, 200), 17)]
    lines += [f"{ANN.upper()},2024-01-03T11:00:00Z,oops", "17.0,never,1", "170,never,17", *more_lines]
    lines += [f"x{ANN.replace('-', '')}x,a,b,c,d", "a,17,b,c,d", "a,1700,b,c,d"]
    Path("a.csv").write_text("\n".join(["user,time,value", *lines, ""]))
    ldpstream(*RUN, "a.csv", "--shards", 1)


def rejected():
    lines = (line for path in Path("out/private/rejected").iterdir() for line in path.read_text().splitlines())
    return [json.loads(line)["row"] for line in lines]


def stored(kind):
    with held_folder(LocalFiles(), "out") as (folder, state):
        files = {"ledgers": state.ledgers, "marks": [state.marks], "all": state.user_tables}[kind]
        return [row for each in files for table in folder.store.read(each) for row in table.to_pylist()]


def assert_ann_and_17_are_gone():
    assert b"123e4567" not in private_bytes().lower()
    assert stored_among([17, 170]) == {17, 170}  # as the value of another user's rejected row
    assert not {ANN, "17"} & {row["user"] for row in stored("all")}
    assert rejected() == [{"user": "170", "time": "never", "value": "17"}, "a,1700,b,c,d"]
    assert len(stored("marks")) == 2


def test_the_listed_users_go_and_all_else_stays(ldpstream):
    small_folder(ldpstream)
    public, others = snapshot("out/public"), [row for row in stored("all") if row["user"] not in (ANN, "17")]
    result = forget(ldpstream, [f"{{{ANN.upper()}}}", "17.0", "nobody"])
    assert_ann_and_17_are_gone()
    assert stored("all") == others
    assert snapshot("out/public") == public
    for part in ("Erased 2 of 3", "open epochs: 2.", "(anchors): 2.", "Rejected rows: 4.", "Backups", "checkpoints"):
        assert part in result.out
    assert "'nobody'" in result.err
    assert "Forgotten before, with nothing stored since: 2 users" in forget(ldpstream, [ANN, 17]).out
    ldpstream(*RUN, "a.csv", "--until", 3)
    assert [row["active"] for row in avro_rows("out/public/estimates.avro")] == [102, 102, 100]
    assert_ann_and_17_are_gone()


def test_a_kill_at_any_point_loses_no_budget_and_a_repeat_finishes(ldpstream):
    small_folder(ldpstream)
    os.utime(next(Path("out/private/rejected").iterdir()), (1.7e9, 1.7e9))
    for kills in killed_at_each_change(lambda: forget(ldpstream, [ANN, 17])):  # noqa: B007
        assert len(ledgers := stored("ledgers")) == 102 or (len(ledgers), len(stored("marks"))) == (100, 2)
        forget(ldpstream, [ANN, 17])
        assert_ann_and_17_are_gone()
    assert kills >= 8


def test_a_folder_that_a_job_holds_is_refused(ldpstream):
    small_folder(ldpstream)
    before = snapshot("out")
    with LocalFiles().own("out/private"):
        assert "Another ldpstream process" in forget(ldpstream, [17], status=2).err
    assert snapshot("out") == before
    Path("out/private/pulse").write_text(str(time.time()))
    assert "A streaming job is using" in forget(ldpstream, [17], status=2).err
    assert "Name the folder" in forget(ldpstream, [17], "elsewhere", status=2).err
    assert not Path("elsewhere").exists()


def test_a_file_that_is_named_after_its_user_is_no_longer_named(ldpstream):
    write_study(worlds.study_keys(4, input={"from_path": "{user}.parquet"}))
    for user in (ANN, "bob"):
        drop(pa.table({"time": ["2024-01-01", "2024-01-02"], "value": [1, 0]}), f"in/{user}.parquet")
    ldpstream("stream", "study.toml", "--source", "in", "--out", "out", "--idle", "0s", "--until", 1)
    forget(ldpstream, [ANN])
    assert ANN.encode() not in private_bytes()
    assert b"bob.parquet" in private_bytes()


def test_an_epoch_whose_only_users_are_forgotten_closes_with_no_data(ldpstream):
    write_study(worlds.study_keys(4))
    table = worlds.small().table()
    ldpstream(*RUN, write_parquet(between(table, 0, 1), "a"))
    forget(ldpstream, worlds.small().ids)
    ldpstream(*RUN, write_parquet(between(table, 1, 4), "b"))
    rows = avro_rows("out/public/estimates.avro")
    assert [(row["status"], row["updated"]) for row in rows[:2]] == [("no-data", False), ("ok", True)]


TWO_METRICS = {k: v for k, v in worlds.adaptive_keys(12, epsilon=30.0).items() if k != "statistic"} | {
    "metrics": [{"name": name, "kind": "rate", "value": "value"} for name in "ab"]
}
STUDIES = {
    "adaptive": worlds.adaptive_keys(12, epsilon=30.0),
    "two metrics": TWO_METRICS,
    "tuned": worlds.study_keys(12, epsilon=30.0, users=1500, expect={"changes": 2, "smallest_change": 0.4}),
    "paper": worlds.study_keys(12, calibration="paper", epsilon=12.0, users=300, expect={"events_per_epoch": 2000}),
}


@pytest.mark.filterwarnings("ignore:The paper's error bound")
@pytest.mark.parametrize("name", STUDIES)
def test_users_who_come_back_have_no_second_budget(ldpstream, key_file, name):
    """Everyone is forgotten twice, and comes back under another number of shards and another key."""
    write_study(keys := STUDIES[name])
    world = World.draw(np.where(np.arange(12) // 2 % 2, 0.98, 0.02), keys.get("users", 1500), events=2000)
    Path("new.key").write_bytes(worlds.key(1))
    spent = []
    for first, shards, key in ((0, 2, key_file), (4, 3, key_file), (8, 1, "new.key")):
        if key == "new.key":
            ldpstream("rekey", "out", "--secret", key)
        part = write_parquet(between(world.table(), first, first + 4), "part")
        ldpstream(*RUN, part, "--key", key, "--shards", shards, "--until", first + 4)
        spent.append({row["user"]: row for row in stored("ledgers")})
        forget(ldpstream, world.ids)
        assert stored("all") == []
    has_voted = {user for user, row in spent[0].items() if row["anchored_at"]}
    assert has_voted
    if name == "paper":
        cap = worlds.parse_study(keys).plan().roles.estimates
        assert {row["estimates"] for row in spent[2].values()} == {cap}
        assert all(spent[2][user]["yes_votes"] >= cap for user in has_voted)
    else:
        assert_one_role_each()
        # At this ε a no is never sent as 1.
        assert not [user for epoch, kind, user, one in sent("out/public") if epoch > 4 and one and user in has_voted]
        assert {epoch for epoch, kind, _, _ in sent("out/public") if kind == "estimate"} >= {4, 5, 9}


def test_users_who_come_back_are_called_with_the_chances_that_their_answers_carry(ldpstream, key_file):
    """The weights of an epoch's answers add up to its users, with a variance of Σ (1 − chance) / chance²."""
    write_study(worlds.adaptive_keys(6))
    world = World.draw([0.5] * 6, 4000)
    ldpstream(*RUN, write_parquet(between(world.table(), 0, 3), "a"), "--key", key_file, "--until", 3)
    forget(ldpstream, world.ids)
    ldpstream(*RUN, write_parquet(between(world.table(), 3, 6), "b"))
    for epoch in (4, 5, 6):
        chances = CHANCES[[value % STRATA for *key, _, value in sent("out/public") if key == [epoch, "estimate"]]]
        assert abs((1 / chances).sum() - 4000) < 4 * np.sqrt(((1 - chances) / chances**2).sum()) < 1000


def test_a_mark_is_the_same_whatever_its_users_values(ldpstream, key_file):
    """In one world every voter has said yes, and in the other none has."""
    write_study(STUDIES["tuned"])
    marks, yeses = [], []
    for rates in ([0.0, 0.0], [0.0, 1.0]):
        world = World.draw(rates, 1500)
        ldpstream(*RUN, write_parquet(world.table(), "a"), "--key", key_file, "--until", 2)
        yeses.append(sum(row["yes_votes"] for row in stored("ledgers")))
        voters = sorted({user for _, kind, user, _ in sent("out/public") if kind == "vote"})
        forget(ldpstream, voters)
        marks.append(stored("marks"))
        os.rename("out", f"out-{len(marks)}")
    assert yeses[0] == 0 < yeses[1]
    assert marks[0] == marks[1] != []


def test_an_unbounded_pipeline_goes_by_the_marks(ldpstream):
    write_study(KEYS | {"input": {"weight": "weight"}})
    Path("key").write_bytes(worlds.key())
    table = worlds.small().table()
    ldpstream(*RUN, write_parquet(between(table, 0, 2), "a"), "--key", "key", "--until", 2)
    forget(ldpstream, worlds.small().ids)
    follow(between(table, 2, 4), 99)
    assert_one_role_each()
    assert max(sent("out/public"))[0] == 4


@pytest.mark.parametrize(("release", "case"), [("format-1", "run-rate-own-key"), ("format-2", "run-metrics-given-key")])
def test_a_folder_of_an_earlier_release(ldpstream, request, release, case):
    Release(RECORDS / release).unpack(case)
    ids = sorted({row["user"] for row in stored("all")})
    listed = {user for _, _, user, _ in sent("out/public")} | set(ids[::2])
    forget(ldpstream, listed)
    assert {row["user"] for row in stored("all")} == set(ids) - listed != set()
    go_on(ldpstream, request, case, *(("--key", "key") if "given" in case else ()))
    assert_one_role_each()


def test_the_sums_that_a_drained_pipeline_left_go_and_those_of_a_checkpoint_are_named(ldpstream):
    Release(RECORDS / "format-2").unpack("job-tuned-mean-given-key")
    listed = [row["user"] for row in stored("all") if "epoch" in row]
    for _ in killed_at_each_change(lambda: forget(ldpstream, listed)):
        assert "checkpoint" not in forget(ldpstream, listed).err
        assert stored_among(listed) == set()
    (uncommitted := Path("out/private/work/source-0-through99.tables")).write_bytes(bytes(8))
    assert uncommitted.name in forget(ldpstream, listed).err
    assert uncommitted.exists()


def test_a_collectors_folder(ldpstream):
    Release(RECORDS / "format-2").unpack("collector")
    expected, closed = sent("expected"), avro_rows("out/public/estimates.avro")[-1]["epoch"]
    users = Counter(user for epoch, _, user, _ in expected if epoch > closed)
    listed = [user for user in users if not any(user in other for other in users if other != user)][:5]
    assert all(user.encode() in private_bytes() for user in listed)
    assert "Erased 5 of 5" in forget(ldpstream, listed).out
    assert not any(user.encode() in private_bytes() for user in listed)
    finish_collecting()
    assert sent("out/public") == [each for each in expected if each[0] <= closed or each[2] not in listed]


def test_votes_that_a_collector_has_counted_and_not_yet_published(ldpstream):
    study, clock = worlds.parse_study(STUDIES["paper"]), Clock(1.1)
    votes = [{"fingerprint": study.fingerprint, "user": u, "epoch": 1, "kind": "vote", "value": 0} for u in (ANN, "b")]
    with local_store(study, Path("out"), None, True, clock) as store:
        assert store.keep(store.bulletin(), votes) == [None, None]
        clock.days = 1.6
        assert store.bulletin().phase == "estimate"
    forget(ldpstream, [ANN])
    assert ANN.encode() not in private_bytes()
    with local_store(study, Path("out"), None, True, Clock(2.1)):
        assert sent("out/public") == [(1, "vote", "b", 0)]
