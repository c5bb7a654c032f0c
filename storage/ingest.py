"""Reads event files and messages, and stores their sums and their rejected rows in private/work/."""

import hashlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import reduce
from typing import IO

import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.readers.checks.inputs import check_inputs
from ldpstream.readers.checks.mismatches import require_matches
from ldpstream.readers.checks.refusals import UnrecognizedMessages, require_recognized
from ldpstream.readers.columns import Chunk
from ldpstream.readers.event_file import EventFile
from ldpstream.readers.files.parts import WHOLE, Part
from ldpstream.readers.sums.summaries import Summarizer, Summary, rejected_rows
from ldpstream.storage.files import Files
from ldpstream.storage.rejected import rejected_line
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.tables.store import Store

TRANSFORM_INPUT = "the pipeline's events"
_BLOCK = 1 << 20


@dataclass(frozen=True)
class Ingester:
    """Reads input for one run, or for one cycle of a stream. What it stores counts only once `take_in` is committed."""

    summarizer: Summarizer
    inputs: Files
    store: Store
    closed: int
    """The last epoch for which a row is late."""
    known: Collection[str]
    """The checksums of files that earlier runs took."""
    open_files: Sequence[InputRecord]
    """Those that have rows in open epochs."""
    has_had_rows: bool = True
    """Whether the study has ever had a usable row."""

    def take(self, path: str) -> InputRecord:
        """Store one file of a stream, and check it by itself. Raises `InputError` if it is refused."""
        source, parts = self.survey(path)
        source = reduce(InputRecord.absorb, (self.take_part(path, part) for part in parts), source)
        if refusal := self._refusal([source], []):
            raise InputError(refusal)
        return source

    def clashes(self, sources: Sequence[InputRecord], others: Sequence[InputRecord] = ()) -> dict[str, str]:
        """Return why any of a cycle's files cannot be taken beside the open ones, `others`, and those before it.

        Each check costs time for every open file. So they are checked all at once, and in halves only if that fails.
        """
        new = {each.sha256: each for each in sources}
        kept = [each for each in self.open_files if not any(own.replaces(each, self.closed) for own in sources)]
        earlier = [each for each in (*kept, *others) if each.sha256 not in new]
        if not sources or not (refusal := self._refusal(list(new.values()), earlier)):
            return {}
        if len(sources) == 1:
            return {sources[0].path: refusal}
        first, second = sources[: len(sources) // 2], sources[len(sources) // 2 :]
        found = self.clashes(first, others)
        return found | self.clashes(second, [*others, *(each for each in first if each.path not in found)])

    def _refusal(self, sources: Sequence[InputRecord], earlier: Sequence[InputRecord]) -> str | None:
        try:
            check_inputs(self.summarizer.study, sources, earlier, has_had_rows=self.has_had_rows, needs_rows=False)
        except InputError as error:
            return str(error).replace("The input", sources[0].path, 1)
        return None

    def survey(self, path: str) -> tuple[InputRecord, list[Part]]:
        """Return what identifies a file, and the parts in which to take it: none, if it was taken before.

        Its checksum is also noted at the size of each earlier file, which shows if it is one of those with rows added.
        """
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
        """Store the summaries and rejected rows of some messages. A study's first are checked for its columns."""
        if not self.has_had_rows:
            require_recognized(self.summarizer.study, chunk, origin)
        summary = self.summarizer.summarize(chunk.table, closed=self.closed)
        if not self.has_had_rows:
            try:
                require_matches(self.summarizer.study.as_of(min(summary.dated_rows, default=1)), summary.cells.total)
            except InputError as error:
                raise UnrecognizedMessages(" ".join(str(error).splitlines())) from None
        return self._stored(InputRecord(origin), [(chunk, summary)])

    def _stored(self, source: InputRecord, parts: Iterable[tuple[Chunk, Summary]]) -> InputRecord:
        source.summaries = [self.store.write("source", self._summaries(source, parts))]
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
