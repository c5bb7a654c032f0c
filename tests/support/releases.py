"""Goes on from what a release stored, and compares the outcome with the release's own."""

import gzip
import json
import tarfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import apache_beam as beam
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.transforms import Track
from support.collectors import Clock, call, move_on, move_until_closed
from support.command import avro_rows, drop, messages
from support.internals import collecting, publishing_ids
from support.streams import scripted

RECORDS = Path(__file__).parents[1] / "releases"
STEPS_LIVED = 6
"""By the recorded devices, of the steps in docs/device-vectors.json. Voters then have an anchor, and all have sums."""


@dataclass(frozen=True)
class Release:
    """The archives that `record.py` made with one release."""

    folder: Path

    def __str__(self):
        return self.folder.name

    def cases(self, pattern):
        return sorted(path.name.removesuffix(".tar.xz") for path in self.folder.glob(f"{pattern}.tar.xz"))

    def unpack(self, case):
        with tarfile.open(self.folder / f"{case}.tar.xz") as archive:
            archive.extractall(filter="data")

    def read(self, name):
        """Return a file of JSON, which may be compressed."""
        content = (self.folder / name).read_bytes()
        return json.loads(gzip.decompress(content) if name.endswith(".gz") else content)


FROM_FORMAT_2 = [Release(RECORDS / "format-2"), Release(RECORDS / "format-3")]


def follow(*steps):
    """Run an unbounded job on the folder `out`. `steps` are as for `scripted`."""
    folder, key = Path("out").absolute(), Path("key").absolute()
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        _ = pipeline | scripted(*steps) | Track("study.toml", out=folder, key_file=key, shards=2, keep_reports=True)


def go_on(ldpstream, request, case, *flags):
    if case.startswith("job"):
        return follow(pq.read_table("later.parquet"), 99)
    if case.startswith("run"):
        with publishing_ids():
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
    assert_counts_the_same_users()
    return len(past), reports


def finish_collecting():
    """Start an adaptive study's collector where it stopped, and close its open epochs. Return its first bulletin.

    It is first given the reports that slow devices had yet to send, if any were recorded.
    """
    stop = json.loads(Path("stop.json").read_text())
    clock, grace, last = Clock(stop["days"]), stop.get("grace", 1), stop["bulletin"]["open"][-1]["epoch"]
    with publishing_ids(), collecting(clock, grace) as url:
        bulletin, reports = call(f"{url}/v2/bulletin")[1], stop.get("reports", [])
        assert call(f"{url}/v2/reports", reports)[1] == {"accepted": len(reports), "refused": []}
        move_on(clock, last + grace - 0.1, url)
        move_until_closed(clock, url, last)
    return bulletin


def sent(public):
    rows = avro_rows(*Path(public).glob("reports/*.avro"))
    return sorted((row["epoch"], row["kind"], row["user"], row["value"]) for row in rows)


def assert_close(ours, theirs, within=1e-9):
    """The center's arithmetic may differ in its last digits from one processor to another."""
    if isinstance(theirs, dict):
        for key, value in theirs.items():
            assert_close(ours[key], value, 1e-9 + (last_halving(theirs) if key in ("estimate", "low", "high") else 0))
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
    assert oracles("out/public") == oracles("expected")
    assert_is_laid_out_as_released()


def oracles(public):
    return avro_rows(*sorted(Path(public).glob("oracles/*")))


def assert_is_laid_out_as_released():
    assert_close(*(json.loads(Path(public, "study.json").read_text()) for public in ("out/public", "expected")))
    for table in Path("expected").glob("*.csv"):
        assert Path("out/public", table.name).read_text().splitlines()[0] == table.read_text().splitlines()[0]


def with_later_fields(rows):
    """Return a release's records as today's schema reads them: a bin with no `raw` has a null one."""
    return [row | {"bins": [{"raw": None} | each for each in row["bins"]]} if "bins" in row else row for row in rows]


def stored_state():
    """Return the state file of a folder that has just been unpacked, and so is in its release's format."""
    return json.loads(Path("out/private/state.json").read_text())["state"]


@dataclass(frozen=True)
class Stop:
    """What an adaptive study had made public when its release stopped.

    A later center may announce other schedules and estimate otherwise, so what follows a stop is not compared message
    by message. These checks hold it to what no release may change.
    """

    rows: list
    reports: list
    oracles: list
    tables: dict
    next_review: int

    @classmethod
    def of_unpacked_folder(cls):
        tables = {path.name: path.read_text() for path in Path("out/public").glob("*.csv")}
        rows = avro_rows("out/public/estimates.avro")
        reviews = [each.get("bulletin", each)["schedule"]["next_review"] for each in stored_state()["bulletins"]]
        review = min(each for each in reviews if each > rows[-1]["epoch"])  # a retired metric's has passed
        return cls(rows, sent("out/public"), oracles("out/public"), tables, review)

    @property
    def closed(self):
        return self.rows[-1]["epoch"]

    def assert_past_is_kept(self):
        def past(rows):
            return [row for row in rows if row["epoch"] <= self.closed]

        assert past(avro_rows("out/public/estimates.avro")) == with_later_fields(self.rows)
        assert past(oracles("out/public")) == self.oracles
        assert [report for report in sent("out/public") if report[0] <= self.closed] == self.reports != []
        for name, text in self.tables.items():
            assert Path("out/public", name).read_text().startswith(text)
        assert_is_laid_out_as_released()

    def under_standing_schedule(self):
        """Return our messages and the release's, from the stop to the first decision that either center made.

        A decision follows its epoch's votes, so those are among them.
        """
        rows = avro_rows("out/public/estimates.avro", "expected/estimates.avro")
        updates = [row["epoch"] for row in rows if row["updated"] and row["epoch"] > self.closed]
        decision = min([self.next_review, *updates])
        return [
            [each for each in sent(public) if self.closed < each[0] < decision + (1 if each[1] == "vote" else 0)]
            for public in ("out/public", "expected")
        ]


def assert_one_role_each():
    """Nobody answers twice, both answers and votes, or votes twice in an epoch."""
    reports = sent("out/public")
    estimators = Counter(user for _, kind, user, _ in reports if kind == "estimate")
    votes = Counter((user, epoch) for epoch, kind, user, _ in reports if kind == "vote")
    assert {*estimators.values(), *votes.values()} == {1}
    assert not estimators.keys() & {user for user, _ in votes}


def assert_counts_the_same_users():
    ours, theirs = (
        [(row["epoch"], row.get("metric"), row.get("segment"), row["active"]) for row in avro_rows(path)]
        for path in ("out/public/estimates.avro", "expected/estimates.avro")
    )
    assert ours == theirs


def assert_estimates_agree(after):
    """Our intervals and the release's must meet, in the epochs after one.

    Two honest 95% intervals for one number miss each other less than 1 time in 20, even if one is far the narrower.
    """
    ours, theirs = (dict(_intervals(public, after)) for public in ("out/public", "expected"))
    shared = ours.keys() & theirs.keys()
    # An item near the noise may be listed by one center alone.
    assert len(shared) > len(theirs) / 2
    apart = [key for key in shared if max(ours[key][0], theirs[key][0]) > min(ours[key][1], theirs[key][1])]
    assert len(apart) <= len(shared) / 20, apart


def _intervals(public, after):
    for row in avro_rows(Path(public, "estimates.avro")):
        parts = {"": row} | {each["item"]: each for each in row["top"]} | dict(enumerate(row.get("bins", [])))
        for what, part in parts.items():
            if row["epoch"] > after and part["estimate"] is not None:
                yield (row["epoch"], row.get("metric"), row.get("segment"), what), (part["low"], part["high"])
