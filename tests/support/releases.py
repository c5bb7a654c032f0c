"""Goes on from what a release stored, and compares the outcome with the release's own."""

import json
import tarfile
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from ldpstream.devices.collector.server import local_store
from ldpstream.schemas import load_study
from support.collectors import Clock, call, collector, move_on, move_until_closed
from support.command import avro_rows, drop, messages

RECORDS = Path(__file__).parents[1] / "releases"
STEPS_LIVED = 6
"""By the recorded devices, of the steps in docs/device-vectors.json. Voters then have an anchor, and all have sums."""


@dataclass(frozen=True)
class Release:
    """The archives that `record.py` made with one release."""

    folder: Path

    def cases(self, pattern):
        return sorted(path.name.removesuffix(".tar.xz") for path in self.folder.glob(f"{pattern}.tar.xz"))

    def unpack(self, case):
        with tarfile.open(self.folder / f"{case}.tar.xz") as archive:
            archive.extractall(filter="data")


def go_on(ldpstream, request, case, *flags):
    if case.startswith("run"):
        return ldpstream("run", "study.toml", "later.parquet", "--out", "out", "--keep-reports", *flags)
    for name in ("first", "later"):
        if case.startswith("folder"):
            drop(pq.read_table(f"{name}.parquet"), f"in/{name}")
        else:
            request.getfixturevalue("kafka")(messages(pq.read_table(f"{name}.parquet")))
    source = "in" if case.startswith("folder") else f"kafka://{request.getfixturevalue('kafka').address}/events"
    words = ("--source", source, "--idle", "0s", "--out", "out", "--keep-reports")
    return ldpstream("stream", "study.toml", *words, *flags)


def go_on_with_new_noise(ldpstream, request, case):
    """Check that the past and the users are kept. Return how many epochs had been closed, and all the messages."""
    past, sent_before = avro_rows("out/public/estimates.avro"), sent("out/public")
    go_on(ldpstream, request, case)
    rows, reports = avro_rows("out/public/estimates.avro"), sent("out/public")
    assert_close(rows[: len(past)], past)
    assert [report for report in reports if report[0] <= len(past)] == sent_before
    assert [row["active"] for row in rows] == [row["active"] for row in avro_rows("expected/estimates.avro")]
    return len(past), reports


def finish_collecting():
    """Start an adaptive study's collector where it stopped, and let it close. Return its first bulletin."""
    study, clock = load_study("study.toml"), Clock(json.loads(Path("stop.json").read_text())["days"])
    with collector(local_store(study, Path("out"), None, True, clock, 1), clock) as url:
        bulletin = call(f"{url}/v2/bulletin")[1]
        move_on(clock, study.epochs.count + 0.9, url)
        move_until_closed(clock, url, study.epochs.count)
    return bulletin


def sent(public):
    rows = avro_rows(*Path(public).glob("reports/*.avro"))
    return sorted((row["epoch"], row["kind"], row["user"], row["value"]) for row in rows)


def assert_close(ours, theirs, within=1e-9):
    """The center's arithmetic may differ in its last digits from one processor to another."""
    if isinstance(theirs, dict):
        for key, value in theirs.items():
            assert_close(ours[key], value, 1e-9 + last_halving(theirs) * (key in ("estimate", "low", "high")))
    elif isinstance(theirs, list):
        for pair in zip(ours, theirs, strict=True):
            assert_close(*pair)
    else:
        assert ours == (pytest.approx(theirs, abs=within) if isinstance(theirs, float) else theirs)


def last_halving(row):
    """An update leaves the filter symmetric, so those last digits decide on which side of the mean its search for the
    median ends. The two sides are σ/64 apart, in the release as well."""
    if not row.get("updated") or row.get("estimate") is None:
        return 0
    return max(row["high"] - row["estimate"], row["estimate"] - row["low"]) / 1.96 / 64


def assert_publishes_as_released():
    assert sent("out/public") == sent("expected") != []
    assert_close(avro_rows("out/public/estimates.avro"), avro_rows("expected/estimates.avro"))
    assert_close(*(json.loads(Path(public, "study.json").read_text()) for public in ("out/public", "expected")))
    ours, theirs = (avro_rows(*sorted(Path(public).glob("oracles/*"))) for public in ("out/public", "expected"))
    assert ours == theirs
    for table in Path("expected").glob("*.csv"):
        assert Path("out/public", table.name).read_text().splitlines()[0] == table.read_text().splitlines()[0]
