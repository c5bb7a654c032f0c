"""Reads input as a run would, and only counts. It spends nothing and stores nothing."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.pipelines.progress import OnProgress, Progress, unwatched
from ldpstream.protocol.user.activity import ONE
from ldpstream.readers.checks.counts import InputCounts
from ldpstream.readers.event_file import EventFile
from ldpstream.readers.sums.buckets import ALL, within
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.schemas.study import Study
from ldpstream.storage.files import Files
from ldpstream.storage.tables.clamping import MOST_SUMMARIES, ClampEffect, clamp_effects, has_user_range

_PAIRS = pa.schema([("user", pa.string()), ("epoch", pa.int32()), ("weight", pa.int64())])
_KEYS = ["user", "epoch"]
_MOST_UNMERGED = 4_000_000
"""Summaries are merged by user and epoch once this many rows have gathered, which bounds the memory that they take."""


@dataclass
class Inspection:
    """What the input holds. For the operator's eyes only."""

    sources: list[InputCounts] = field(default_factory=list)
    layouts: Counter[str] = field(default_factory=Counter)
    """How many files have each format and choice of columns."""
    users: int = 0
    active: dict[int, int] = field(default_factory=dict)
    events: dict[int, float] = field(default_factory=dict)
    """By epoch: how many users are active, and how many events they have."""
    exposed_users: int = 0
    """How many users are absent from some epoch only because none of their rows in it has a usable value."""
    lookalike_ids: int = 0
    """How many ids differ from another only in case or in leading zeros."""
    clamp_effects: list[ClampEffect] = field(default_factory=list)


class _UserSample:
    """All the summaries of some users: at first of everyone, and of half as many whenever they grow too many."""

    def __init__(self) -> None:
        self.tables: list[pa.Table] = []
        self._buckets = ALL

    def add(self, summaries: pa.Table) -> None:
        self.tables += within(summaries, self._buckets)
        while sum(map(len, self.tables)) > MOST_SUMMARIES and len(self._buckets) > 1:
            self._buckets = range(len(self._buckets) // 2)
            self.tables = [part for table in self.tables for part in within(table, self._buckets)]


def inspect(study: Study, files: Files, paths: Sequence[str], progress: OnProgress = unwatched) -> Inspection:
    """Read every file as a run would, and count its rows, and the users and events of each epoch."""
    found, summarizer, sums, unmerged = Inspection(), Summarizer(study), list[pa.Table](), 0
    valueless, sample = [_PAIRS.empty_table().select(_KEYS)], _UserSample() if has_user_range(study) else None
    sizes, bytes_read, rows = _distinct(study, files, paths, progress), 0, 0
    # A reader does not say how far into its file it is, so one file alone gives no share that is done.
    total = sum(sizes.values()) if len(sizes) > 1 else None
    progress(Progress("Reading", 0, total))
    for path, size in sizes.items():
        file, source = EventFile(files, path, study), InputCounts(path)
        for description, columns in file.describe():
            chosen = ", ".join(f"{key} = {columns[name]!r}" for key, name in study.columns.items())
            found.layouts[f"{description}; {chosen}"] += 1
        for chunk, summary in file.summaries(summarizer):
            source.count(chunk, summary)
            rows += len(chunk.table)
            progress(Progress(f"Reading: {rows:,} rows so far", bytes_read, total))
            valueless.append(summary.valueless.group_by(_KEYS).aggregate([]))
            sums.append(summary.table.select(_PAIRS.names).cast(_PAIRS))
            if sample:
                sample.add(summary.table)
            if (unmerged := unmerged + len(summary.table)) > max(_MOST_UNMERGED, len(sums[0])):
                sums, unmerged = [_merged(sums)], 0
        found.sources.append(source)
        bytes_read += size
    progress(Progress("Counting users"))
    if sample:
        found.clamp_effects = clamp_effects(study, study.plan(), sample.tables)
    if sums:
        pairs = _merged(sums)
        epochs, places = np.unique(pairs["epoch"].to_numpy(), return_inverse=True)
        active, events = np.bincount(places), np.bincount(places, pairs["weight"].to_numpy() / ONE)
        ids = pairs["user"].unique()
        found.users = len(ids)
        found.lookalike_ids = len(ids) - len(pc.utf8_ltrim(pc.utf8_lower(ids), "0").unique())
        absent = pa.concat_tables(valueless).join(pairs.select(_KEYS), _KEYS, join_type="left anti")
        found.exposed_users = len(absent["user"].unique())
        found.active = dict(zip(epochs.tolist(), active.tolist(), strict=True))
        found.events = dict(zip(epochs.tolist(), events.tolist(), strict=True))
    return found


def _distinct(study: Study, files: Files, paths: Sequence[str], progress: OnProgress) -> dict[str, int]:
    """Return the size of each file that a run would take. It takes files with the same bytes once."""
    by_checksum: dict[bytes, tuple[str, int]] = {}
    for done, path in enumerate(paths):
        progress(Progress("Looking for repeated files", done, len(paths) if len(paths) > 1 else None))
        checksum, size = hashlib.sha256(EventFile(files, path, study).checksum_prefix()), 0
        with files.open(path) as file:
            while block := file.read(1 << 20):
                checksum.update(block)
                size += len(block)
        by_checksum.setdefault(checksum.digest(), (path, size))
    return dict(by_checksum.values())


def _merged(sums: list[pa.Table]) -> pa.Table:
    """Return one row for each user and epoch, with the sum of its weights."""
    merged = pa.concat_tables(sums).group_by(_KEYS).aggregate([("weight", "sum")])
    return merged.rename_columns({"weight_sum": "weight"}).select(["user", "epoch", "weight"]).cast(_PAIRS)
