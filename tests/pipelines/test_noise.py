"""One draw never meets two values."""

import shutil
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import fisher_exact

from ldpstream.storage.folder import Folder
from ldpstream.transforms import TrackMean
from support import worlds
from support.command import avro_rows, drop, published, snapshot, write_study

USERS = 4000
KEYS = worlds.study_keys(2, epsilon=1.0, users=USERS, input={}, expect={"drift": True})


def day(number, value):
    return pa.table({"user": range(USERS), "time": [f"2024-01-0{number}"] * USERS, "value": [value] * USERS})


def second_reports():
    rows = avro_rows(*Path("out/public/reports").iterdir())
    return np.array([value for _, value in sorted((row["user"], row["value"]) for row in rows if row["epoch"] == 2)])


@pytest.mark.parametrize(
    "command", [("run", "in"), ("stream", "--source", "in", "--idle", "0s")], ids=["run", "stream"]
)
@pytest.mark.parametrize("held", [[], ["--secret"], ["--key"]], ids=["own", "secret", "key"])
def test_after_a_restore_with_other_rows_the_noise_is_independent_unless_asked_to_repeat(
    ldpstream, key_file, command, held
):
    words = (command[0], write_study(KEYS), *command[1:], "--out", "out", "--keep-reports")
    drop(day(1, 0.5), "in/1")
    ldpstream(*words, "--until", 1, *held, *[key_file] * len(held))
    shutil.copytree("out", "backup")
    releases = []
    for value in (0.4, 0.6):
        shutil.rmtree("out")
        shutil.copytree("backup", "out")
        drop(day(2, value), "in/2")
        assert ("--key repeats its noise" in ldpstream(*words).err) == (held == ["--key"])
        releases.append(second_reports())
    table = np.bincount(2 * releases[0] + releases[1], minlength=4).reshape(2, 2)
    assert table.sum() > USERS / 3
    # The noise is fresh, so this cannot be seeded. It fails by chance once in a billion runs.
    assert (fisher_exact(table).pvalue > 1e-9) == (held != ["--key"])


def test_what_was_committed_is_published_as_it_was_drawn(ldpstream, monkeypatch):
    drop(day(1, 0.5), "in/1")
    words, committed = ("run", write_study(KEYS), "in", "--out", "out", "--until", 1), []

    def die(folder, state):
        committed.extend(state.estimates)
        raise OSError("killed")

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "publish", die)
        ldpstream(*words, status=1)
    ldpstream(*words)
    assert [row["unbiased"] for row in avro_rows("out/public/estimates.avro")] == [committed[0].unbiased]


def test_the_rule_of_a_key_is_told_before_anything_is_public(ldpstream, key_file, monkeypatch):
    drop(day(1, 0.5), "in/1")
    monkeypatch.setattr(Folder, "commit", lambda *_: Path("absent").read_text())
    words = ("run", write_study(KEYS), "in", "--out", "out", "--until", 1, "--key", key_file)
    assert "the same [input]" in ldpstream(*words, status=2).err
    assert "not both" in ldpstream(*words, "--secret", key_file, status=2).err


def test_a_folder_changes_from_a_key_to_a_secret_for_good(ldpstream, key_file):
    words = ("run", write_study(KEYS), "in", "--out", "out")
    drop(day(1, 0.5), "in/1")
    ldpstream(*words, "--key", key_file)
    ldpstream(*words, "--secret", key_file)
    assert "--key" not in ldpstream(*words, "--until", 1).err
    assert published()
    assert not any(worlds.key() in content for content in snapshot("out").values())


def test_each_transform_draws_fresh_noise_from_a_secret(key_file, tmp_path):
    study = worlds.parse_study(KEYS | {"epsilon": 6.0, "statistic": {"kind": "mean", "range": [0, 1]}})
    with beam.Pipeline("FnApiRunner") as pipeline:
        events = pipeline | beam.Create([day(1, 0.43)])
        for n in range(8):
            estimates = events | f"{n}" >> TrackMean(study, secret_file=key_file, until=1)
            _ = estimates | f"Note {n}" >> beam.Map(lambda row: (tmp_path / f"seen-{row.unbiased}").touch())
    assert len(list(tmp_path.glob("seen-*"))) > 1
