"""Takes event files and messages into the private folder."""

import hashlib
import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import reduce
from typing import IO, Any

import pyarrow as pa

from ldpstream.readers.checks.refusals import require_recognized
from ldpstream.readers.columns import Chunk
from ldpstream.readers.event_file import EventFile
from ldpstream.readers.files.parts import WHOLE, Part
from ldpstream.readers.sums.summaries import Summarizer, Summary, rejected_rows
from ldpstream.schemas.records import stamp
from ldpstream.storage.files import Files
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.tables.store import Store

TRANSFORM_INPUT = "the pipeline's events"
_BLOCK = 1 << 20


def rejected_line(record: dict[str, Any], origin: str, fingerprint: str) -> bytes:
    """Return a line of a file in private/rejected/."""
    return json.dumps(record | {"file": origin} | stamp(fingerprint)).encode() + b"\n"


@dataclass(frozen=True)
class Ingester:
    """Takes files in for one run."""

    summarizer: Summarizer
    inputs: Files
    store: Store
    closed: int
    known: Collection[str]
    """The checksums of files that earlier runs took."""
    open_files: Sequence[InputRecord]
    """Those that have rows in open epochs."""
    proven: bool = True
    """Whether the study has ever had a usable row."""

    def take(self, path: str) -> InputRecord:
        """Store a file's summaries and rejected rows, unless it was taken before."""
        source, parts = self.survey(path)
        return reduce(InputRecord.absorb, (self.take_part(path, part) for part in parts), source)

    def survey(self, path: str) -> tuple[InputRecord, list[Part]]:
        """Return what identifies a file, and the parts in which to take it: none, if it was taken before."""
        source, prefix = InputRecord(path), EventFile(self.inputs, path, self.summarizer.study).checksum_prefix()
        stops = [*sorted({earlier.size for earlier in self.open_files}), WHOLE[1]]
        checksum = hashlib.sha256(prefix)
        with self.inputs.open(path) as file:
            for stop in stops:
                while block := file.read(min(_BLOCK, stop - source.size)):
                    checksum.update(block)
                    source.size += len(block)
                if source.size == stop:
                    source.grown_from.append(checksum.hexdigest())
        source.sha256 = checksum.hexdigest()
        if source.sha256 in self.known:
            return source, []
        return source, EventFile(self.inputs, path, self.summarizer.study).parts(source.size)

    def take_part(self, path: str, part: Part) -> InputRecord:
        """Store the summaries and rejected rows of one part of a file."""
        file = EventFile(self.inputs, path, self.summarizer.study)
        source = self._stored(InputRecord(path), file.summaries(self.summarizer, self.closed, part))
        source.conventions = file.shown
        return source

    def take_chunk(self, origin: str, chunk: Chunk) -> InputRecord:
        """Store the summaries and rejected rows of some messages."""
        if not self.proven:
            require_recognized(self.summarizer.study, chunk, origin)
        return self._stored(InputRecord(origin), [(chunk, self.summarizer.summarize(chunk.table, closed=self.closed))])

    def take_summary(self, origin: str, chunk: Chunk, summary: Summary) -> InputRecord:
        """Store the summaries of some rows, whose rejected ones the caller deals with."""
        record = InputRecord(origin, summaries=[self.store.write("source", [summary.table])])
        record.count(chunk, summary)
        return record

    def _stored(self, source: InputRecord, parts: Iterable[tuple[Chunk, Summary]]) -> InputRecord:
        stored = self.store.write("source", self._summaries(source, parts))
        source.summaries = [stored]
        return source

    def _summaries(self, source: InputRecord, parts: Iterable[tuple[Chunk, Summary]]) -> Iterator[pa.Table]:
        with ExitStack() as stack:
            rejects: IO[bytes] | None = None
            for chunk, summary in parts:
                for record in rejected_rows(chunk, summary):
                    if rejects is None:
                        source.rejects = [name := self.store.new_name("rejects", "jsonl")]
                        rejects = stack.enter_context(self.store.files.create(self.store.path(name)))
                    rejects.write(rejected_line(record, source.path, self.store.fingerprint))
                source.count(chunk, summary)
                yield summary.table
                del chunk, summary  # or they would be held while the next is made
