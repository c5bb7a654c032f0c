"""Takes an event file into the private folder, and remembers it so that no row counts twice."""

import hashlib
import json
import secrets
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import IO

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.records import stamp
from ldpstream.storage.columns import Chunk, resolve
from ldpstream.storage.files import Files
from ldpstream.storage.readers import EventFile
from ldpstream.storage.summaries import MALFORMED, Summarizer, Summary, rejected_rows
from ldpstream.storage.tables import Store, Stored


class Unproven(InputError):
    """The first messages lack the study's columns. They are left unread, in case the study is what is wrong."""


@dataclass
class Source:
    """What one input file, or one batch of messages, held. For the operator's eyes only."""

    path: str
    sha256: str = ""
    """Empty for messages."""
    size: int = 0
    grown_from: list[str] = field(default_factory=list)
    """The checksums of its beginnings, cut at the sizes of earlier files."""
    rows: dict[int, int] = field(default_factory=dict)
    """Usable rows, by epoch."""
    users: dict[int, int] = field(default_factory=dict)
    """About how many users, by epoch, in epochs that were open."""
    passed: dict[int, int] = field(default_factory=dict)
    """In a stream, the same with the allowed lateness taken off."""
    span: tuple[int, int] | None = None
    """The first and last moment of its usable rows."""
    rejected: dict[str, int] = field(default_factory=dict)
    outside: int = 0
    clamped: int = 0
    lookalikes: int = 0
    example: str = ""
    """Its first rejected row."""
    summaries: Stored | None = None
    """Its sums for the epochs that are still open."""
    rejects: str | None = None
    """The private file that holds its rejected rows."""

    def count(self, chunk: Chunk, summary: Summary) -> None:
        """Note some more of its rows."""
        self.rows = _added(self.rows, summary.epochs)
        self.users = _added(self.users, summary.active)
        self.passed = _added(self.passed, summary.passed)
        reasons = {reason: len(rows) for reason, rows in summary.rejected.items()} | {MALFORMED: len(chunk.malformed)}
        self.rejected = dict(Counter(self.rejected) + Counter(reasons))
        if not self.example and (first := next(rejected_rows(chunk, summary), None)):
            self.example = json.dumps(first["row"], ensure_ascii=False)[:200]
        self.lookalikes += summary.lookalikes
        self.outside += summary.outside
        self.clamped += summary.clamped
        if moments := [*(summary.span or ()), *(self.span or ())]:
            self.span = (min(moments), max(moments))

    def replaces(self, earlier: "Source", closed: int) -> bool:
        """Return whether this is a longer version of a file that an earlier run took."""
        if earlier.sha256 in self.grown_from:
            return True
        if not (self.sha256 and earlier.sha256 and self.span and earlier.span):
            return False
        past = [epoch for epoch in earlier.rows if epoch <= closed]
        covers = self.span[0] <= earlier.span[0] < earlier.span[1] <= self.span[1] and all(
            self.rows.get(epoch, 0) >= rows for epoch, rows in earlier.rows.items() if epoch > closed
        )
        same_past = bool(past) and all(self.rows.get(epoch) == earlier.rows[epoch] for epoch in past)
        return covers and (self.path == earlier.path or same_past)


@dataclass(frozen=True)
class Intake:
    """Takes files in for one run."""

    summarizer: Summarizer
    inputs: Files
    store: Store
    closed: int
    known: Collection[str]
    """The checksums of files that earlier runs took."""
    open_sizes: Sequence[int]
    """The sizes of those that have rows in open epochs."""
    proven: bool = True
    """Whether the study has ever had a usable row."""

    def take(self, path: str) -> Source:
        """Store a file's summaries and rejected rows, unless it was taken before."""
        source = self._identify(path)
        parts = EventFile(self.inputs, path, self.summarizer.study).summaries(self.summarizer, self.closed)
        return source if source.sha256 in self.known else self._stored(source, parts)

    def take_chunk(self, origin: str, chunk: Chunk) -> Source:
        """Store the summaries and rejected rows of some messages."""
        if chunk.fields is not None and not self.proven:
            try:
                resolve(self.summarizer.study.columns, chunk.fields, f"What came from {origin}")
            except InputError as error:
                raise Unproven(str(error)) from None
        return self._stored(Source(origin), [(chunk, self.summarizer.summarize(chunk.table, closed=self.closed))])

    def discard(self, source: Source) -> None:
        """Delete what was stored for a source that is not wanted after all."""
        for name in filter(None, (source.rejects, source.summaries.name if source.summaries else None)):
            self.store.files.delete(self.store.path(name))

    def _stored(self, source: Source, parts: Iterable[tuple[Chunk, Summary]]) -> Source:
        source.summaries = self.store.write("source", self._summaries(source, parts))
        return source

    def _identify(self, path: str) -> Source:
        source, checksum = Source(path), hashlib.sha256()
        with self.inputs.open(path) as file:
            for cut in [*sorted(set(self.open_sizes)), 2**63]:
                while block := file.read(min(1 << 20, cut - source.size)):
                    checksum.update(block)
                    source.size += len(block)
                if source.size == cut:
                    source.grown_from.append(checksum.hexdigest())
        source.sha256 = checksum.hexdigest()
        return source

    def _summaries(self, source: Source, parts: Iterable[tuple[Chunk, Summary]]) -> Iterator[pa.Table]:
        with ExitStack() as stack:
            rejects: IO[bytes] | None = None
            for chunk, summary in parts:
                for record in rejected_rows(chunk, summary):
                    if rejects is None:
                        source.rejects = f"rejects-{secrets.token_hex(8)}.jsonl"
                        rejects = stack.enter_context(self.store.files.create(self.store.path(source.rejects)))
                    line = json.dumps(record | {"file": source.path} | stamp(self.store.fingerprint))
                    rejects.write(f"{line}\n".encode())
                source.count(chunk, summary)
                yield summary.table


def merged(sources: Sequence[Source], store: Store) -> Source:
    """Return one source with the open rows of several batches of messages."""
    tables = (table for source in sources if source.summaries for table in store.read(source.summaries))
    moments = [moment for source in sources for moment in source.span or ()]
    return Source(
        "messages",
        rows=dict(sum((Counter(source.rows) for source in sources), Counter[int]())),
        users=dict(sum((Counter(source.users) for source in sources), Counter[int]())),
        span=(min(moments), max(moments)),
        summaries=store.write("source", tables),
    )


def _added(counts: dict[int, int], epochs: Ints) -> dict[int, int]:
    more = np.bincount(epochs)
    present = np.flatnonzero(more)
    return dict(Counter(counts) + Counter(dict(zip(present.tolist(), more[present].tolist(), strict=True))))
