"""One person, one budget; and what taking part shows."""

import json
import shutil
import uuid
from pathlib import Path

import pyarrow as pa
import pytest

from ldpstream.pipelines.batch import Request, run_batch
from ldpstream.pipelines.launch import beam_options
from ldpstream.schemas import load_study
from support import worlds
from support.command import avro_rows, closed_epochs, drop, write_study

IDS = [uuid.UUID(bytes=worlds.key(n)[:16], version=4) for n in range(60)]
RUN = ("run", "study.toml", "in", "--out", "out")
STREAM = ("stream", "study.toml", "--source", "in", "--out", "out", "--idle", "0s")


def study(**keys):
    return write_study(worlds.study_keys(3, input=keys))


def day(number, users, name=None, **more):
    columns = {"user": users, "time": [f"2024-01-0{number}"] * len(users), "value": [1] * len(users)}
    drop(pa.table(columns | more), f"in/{name or number}")


def checked(ldpstream):
    result = ldpstream("check", "study.toml", "in", "--json")
    return json.loads(result.out), result.err


def active():
    return [row["active"] for row in avro_rows("out/public/estimates.avro")]


SPELLINGS = {
    "capitals": lambda each: str(each).upper(),
    "bare": lambda each: each.hex,
    "braces": lambda each: f"{{{str(each).upper()}}}",
    "urn": lambda each: each.urn,
    "bytes": lambda each: each.bytes,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_uuid_is_one_user_in_a_new_study_and_is_warned_of_where_noise_repeats(ldpstream, key_file, spelling):
    study()
    day(1, list(map(str, IDS)), "a")
    day(1, list(map(SPELLINGS[spelling], IDS)), "b")
    assert checked(ldpstream)[0]["users"] == 60
    assert "spellings" not in ldpstream(*RUN, "--until", 1).err
    assert active() == [60]
    for command in (RUN, STREAM):
        shutil.rmtree("out")
        assert "several spellings" in ldpstream(*command, "--until", 1, "--key", key_file).err
        assert active() == [120]
    study(canonical_ids=True)
    assert "Put it back" in ldpstream(*RUN, status=2).err
    shutil.rmtree("out")
    ldpstream(*RUN, "--until", 1, "--key", key_file)
    assert active() == [60]


def test_placeholders_are_left_out_where_that_is_certain_and_else_named(ldpstream, key_file):
    study()
    day(1, [f"u{n}" for n in range(10)] + ["undefined", str(uuid.UUID(int=0))] * 15 + ["anonymous"] * 3)
    facts, warnings = checked(ldpstream)
    assert (facts["users"], facts["rejected"]) == (11, {"no usable user (a placeholder)": 30})
    assert "3 rows have a user id that looks like a placeholder ('anonymous')" in warnings
    assert "33 rows have a user id that looks" in ldpstream(*RUN, "--until", 1, "--key", key_file).err
    assert active() == [13]


def test_ids_that_have_been_floats(ldpstream, key_file):
    study()
    day(1, ["12345678", "1.2345678E7", "12345678.0"])
    assert checked(ldpstream)[0]["users"] == 1
    for damaged in ("1.23E+11", "1234567890123456768.0", "1.2345678901234568E18"):
        day(1, [damaged])
        assert "lost digits" in ldpstream(*RUN, status=2).err
        assert "have been floats" in ldpstream(*RUN[:-1], damaged, "--key", key_file).err
    long = [each.int >> 66 | 1 << 61 for each in IDS]
    for ids, is_warned in (
        (long, False),
        ([int(float(n)) for n in long], True),
        ([n // 10**4 * 10**4 for n in long], True),
    ):
        day(1, ids)
        assert ("have been floats" in checked(ldpstream)[1]) == is_warned


def test_check_names_ids_that_differ_only_in_case_or_zeros(ldpstream):
    study()
    day(1, ["Jo@example.org", "jo@example.org", "007", "7", "8"])
    assert "2 user ids differ" in checked(ldpstream)[1]


@pytest.mark.parametrize("repeats", [False, True])
def test_ids_that_never_repeat_are_warned_of_before_the_first_closing(ldpstream, repeats):
    study()
    day(1, list(range(100)))
    day(2, [n + 100 * (not repeats) for n in range(100)])
    assert ("No id repeats" in checked(ldpstream)[1]) != repeats
    said = []
    request = Request(load_study("study.toml"), ["in"], "out", beam_options([]))
    run_batch(request, lambda progress: said.append(progress.stage), lambda *warnings: said.extend(warnings))
    assert ("No id repeats" in " ".join(said[: said.index("Looking for changes")])) != repeats


@pytest.mark.parametrize("command", [RUN, STREAM], ids=["run", "stream"])
def test_another_user_column_is_refused_unless_it_was_only_renamed(ldpstream, command):
    study()
    day(1, list(range(100)))
    ldpstream(*command, "--until", 1)
    Path("in/1").unlink()
    day(2, list(range(100)), device=list(range(100)), session=list(range(100, 200)))
    study(user="device")
    assert "input.user_renamed_from = 'user'" in ldpstream(*command, "--until", 2, status=2).err
    assert closed_epochs() == 1
    study(user="device", user_renamed_from="user")
    ldpstream(*command, "--until", 2)
    study(user="session", user_renamed_from="user")
    assert "was 'device' and is now 'session'" in ldpstream(*command, status=2).err
    study(user="DEVICE")
    ldpstream(*command, "--until", 2)


def test_a_leftover_key_vouches_for_no_later_change(ldpstream):
    day(1, list(range(100)), session=list(range(100, 200)))
    study(user_renamed_from="user")
    ldpstream(*RUN)
    study(user="session", user_renamed_from="user")
    assert "left over" in ldpstream(*RUN, status=2).err


def test_moving_the_user_within_a_header_is_a_change_of_column(ldpstream):
    Path("in").write_text("a,b,2024-01-01,1\n")
    study(header=["user", "other", "time", "value"])
    ldpstream(*RUN)
    study(header=["other", "user", "time", "value"])
    assert "has moved within input.header" in ldpstream(*RUN, status=2).err


def test_a_fill_keeps_users_whose_values_are_absent_or_unusable(ldpstream):
    cells = [{}, {"value": None}, {"value": "n/a"}, {"value": {"a": 1}}] + [{"value": True}] * 16
    rows = [{"user": n, "time": "2024-01-01"} | cells[n % 20] for n in range(1000)] + [
        {"user": 4, "time": "2024-01-01"}
    ]
    Path("in").write_text("".join(json.dumps(row) + "\n" for row in rows))
    keys = worlds.study_keys(1, epsilon=30.0, users=1000, input={})
    write_study(keys)
    facts, warnings = checked(ldpstream)
    assert (facts["users_absent_for_missing_values"], "input.fill" in warnings) == (200, True)
    assert "depends on a missing value: 200" in ldpstream("check", "study.toml", "in").out
    write_study(keys | {"input": {"fill": False}})
    assert [checked(ldpstream)[0][fact] for fact in ("filled", "users_absent_for_missing_values")] == [201, 0]
    ldpstream(*RUN)
    (row,) = avro_rows("out/public/estimates.avro")
    assert (row["active"], row["estimate"]) == (1000, pytest.approx(0.8, abs=0.02))


def test_a_fill_covers_a_file_with_no_values_and_rows_that_end_early_but_not_a_typo(ldpstream):
    Path("in").mkdir()
    Path("in/a.jsonl").write_text('{"user": "a", "time": "2024-01-01"}\n')
    write_study(worlds.study_keys(input={"fill": "none"}, statistic=worlds.frequency(None)))
    assert "Check input.value" in ldpstream(*RUN, status=2).err
    Path("in/b.csv").write_text("user,time,value\nb,2024-01-01\nc,2024-01-01,x\n")
    assert [checked(ldpstream)[0][fact] for fact in ("users", "filled")] == [3, 2]
    study(fill="none")
    assert "input.fill should be true, false or a number" in ldpstream(*RUN, status=2).err


@pytest.mark.parametrize("out", ["in/out", "in"])
def test_no_output_folder_is_read_as_input(ldpstream, out):
    study()
    day(1, list(range(50)))
    for pattern in ("in", "in", "in/**"):
        ldpstream("run", "study.toml", pattern, "--out", out, "--until", 1)
    Path("in/link").symlink_to(Path(out, "private/state.json").absolute())
    assert checked(ldpstream)[0]["rows"] == 50
    assert "within an output folder" in ldpstream("check", "study.toml", f"{out}/private/key", status=2).err


@pytest.mark.parametrize("key", [worlds.key(), b"0123456789abcdef,123456789abcdef"])
@pytest.mark.parametrize("keys", [{}, {"header": ["user", "time", "value"]}, {"encoding": "latin-1"}])
def test_no_message_shows_a_key_that_lies_among_the_input(ldpstream, key, keys):
    study(**keys)
    day(1, list(range(50)))
    Path("in/key").write_bytes(key)
    for words in (("check", "study.toml", "in"), RUN, ("init", "in/key", "--out", "new.toml")):
        assert ldpstream(*words, status=2).err.endswith("as a key does: keep it out of the input.\n")
    ldpstream(*RUN, "--secret", "in/key")
