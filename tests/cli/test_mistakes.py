"""A user's mistake exits with 2, names its cause, and publishes nothing."""

from pathlib import Path

import pytest

from ldpstream.storage.files import LocalFiles
from support import worlds
from support.command import snapshot, write_parquet, write_study
from support.worlds import World

RUN = ("run", "study.toml", "events.parquet", "--out", "out")


@pytest.fixture(autouse=True)
def _files(ldpstream):
    write_study(worlds.study_keys(6))
    write_parquet(World.draw([0.2] * 4, 100).table(), "events.parquet")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--untill", "3"], "Did you mean '--until'?"),
        (["--untill=3", "--runner=FlinkRunner"], "Did you mean '--until'?"),
        (["--until", "7"], "from 1 to 6"),
        (["--runner=Nonesuch"], "Nonesuch"),
        (["--direct_num_workers=two"], "direct_num_workers"),
        (["--key", "study.toml"], "exactly 32 random bytes"),
        (["--key", "absent.key"], "Cannot read the key file"),
        (["absent*.csv"], "No file matches absent*.csv"),
        (["nonesuch://bucket/events"], "no file system"),
    ],
)
def test_wrong_arguments(ldpstream, words, message):
    assert message in ldpstream(*RUN, *words, status=2).err
    assert not Path("out").exists()


def test_a_wrong_column_stops_before_any_work(ldpstream):
    write_study(worlds.study_keys(input={"value": "valeu"}))
    error = ldpstream(*RUN, status=2).err
    assert "Did you mean 'value'? Its columns are: 'user', 'time', 'value', 'weight'." in error
    assert not Path("out").exists()


def test_input_wholly_outside_the_study_closes_nothing(ldpstream):
    write_study(worlds.study_keys(epochs={"start": "2030-01-01", "length": "1d", "count": 6}))
    assert "400 outside the study" in ldpstream(*RUN, "--until", 6, status=2).err
    assert not Path("out/public").exists()


def test_a_file_that_breaks_midway_closes_nothing(ldpstream):
    Path("broken.csv").write_bytes(
        b"user,time,value,weight\n" + b"a,2024-01-01,1,1\n" * 9999 + b"\xff,2024-01-01,1,1\n"
    )
    assert "broken.csv" in ldpstream(*RUN, "broken.csv", status=2).err
    assert not Path("out/public").exists()
    assert not snapshot("out/private/work")


def test_a_folder_refuses_whatever_would_spend_epsilon_twice(ldpstream, key_file):
    ldpstream(*RUN)
    before = snapshot("out")
    assert "not the key" in ldpstream(*RUN, "--key", key_file, status=2).err
    with LocalFiles().own("out/private"):
        assert "Another ldpstream process" in ldpstream(*RUN, status=2).err
    write_study(worlds.study_keys(6, epsilon=3.0))
    assert "epsilon was 2.0 and is now 3.0" in ldpstream(*RUN, status=2).err
    assert snapshot("out") == before

    write_study(worlds.study_keys(6))
    ledger = next(Path("out/private/work").glob("ledger-*"))
    ledger.write_bytes(ledger.read_bytes()[:-20])
    assert "missing or damaged" in ldpstream(*RUN, "--until", 4, status=2).err
    state = Path("out/private/state.json")
    state.write_bytes(state.read_bytes().replace(b'"runs": 1', b'"runs": 0'))
    assert "is damaged" in ldpstream(*RUN, status=2).err
    state.unlink()
    assert "has public/ but no private/state.json" in ldpstream(*RUN, status=2).err
    assert snapshot("out")["public/estimates.csv"] == before["public/estimates.csv"]
