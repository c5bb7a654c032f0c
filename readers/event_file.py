"""Reads an event file of any supported format as tables of the study's columns."""

import json
import operator
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial, reduce
from typing import IO

import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.readers.cells.types import Ambiguous, Conventions
from ldpstream.readers.columns import Chunk, resolve
from ldpstream.readers.files import ReadableFiles
from ldpstream.readers.files.containers import member_name, members
from ldpstream.readers.files.damage import hiding_a_key, naming_damage
from ldpstream.readers.files.parts import WHOLE, Part
from ldpstream.readers.files.path_columns import path_columns, path_hint, with_cells
from ldpstream.readers.formats.choice import Reader, reader_for
from ldpstream.readers.nesting import candidates
from ldpstream.readers.sums.summaries import Summarizer, Summary
from ldpstream.schemas.study import Study

_ROWS = 3 << 20
_BYTES = 128 << 20


class EventFile:
    """A file, whose format is told from its bytes. Damage becomes an `InputError` that names it."""

    def __init__(self, files: ReadableFiles, path: str, study: Study) -> None:
        self._files, self._path, self._study = files, path, study
        self._conventions: dict[str, Conventions] = {}

    @property
    def shown(self) -> dict[str, str]:
        """What the rows that were read showed of how the file spells things, unless it is an archive of several."""
        return next(iter(self._conventions.values())).shown if len(self._conventions) == 1 else {}

    def parts(self, size: int) -> list[Part]:
        """Return the parts in which workers can read the file."""
        with naming_damage(self._path), self._files.open(self._path) as stored:
            return next(
                ([WHOLE] if wrapping else self._reader(f, {}).parts(size) for f, wrapping in members(stored)), [WHOLE]
            )

    def describe(self) -> list[tuple[str, dict[str, str]]]:
        """Return the format and the columns of each table that it holds. Refuse one that lacks a column."""
        return [
            (
                description,
                {name: column if candidates(name, [column]) else name for name, column in columns.items()}
                | {name: f"{name}, from the path" for name in from_path},
            )
            for _, description, columns, from_path in self._tables()
        ]

    def checksum_prefix(self) -> bytes:
        """Return what is hashed before its bytes. Files are the same only if what their paths add to the rows is."""
        offered = path_columns(self._path, self._study.input)
        is_offered = any(candidates(name, list(offered)) for name in self._study.columns.values())
        used = [from_path for *_, from_path in self._tables() if from_path] if is_offered else []
        return json.dumps(used).encode() if used else b""

    def summaries(self, summarizer: Summarizer, closed: int = 0, part: Part = WHOLE) -> Iterator[tuple[Chunk, Summary]]:
        """Yield each chunk with what it comes to."""
        conventions = self._conventions
        for name, chunk in self._chunks(part):
            try:
                try:
                    summary = summarizer.summarize(chunk.table, conventions[name], closed)
                except Ambiguous:
                    self._read_ahead(summarizer, name)
                    summary = summarizer.summarize(chunk.table, conventions[name], closed)
            except (InputError, pa.ArrowException, OverflowError) as error:
                raise InputError(f"In {self._path}: {error}") from None
            yield chunk, summary
            del chunk, summary  # or they would be held while the next is made

    def _read_ahead(self, summarizer: Summarizer, wanted: str) -> None:
        """A later row may show which way the file writes its dates or its decimals."""
        for name, chunk in self._chunks(WHOLE):
            if name == wanted:
                with suppress(Ambiguous):
                    summarizer.summarize(chunk.table, self._conventions[name])

    def _chunks(self, part: Part) -> Iterator[tuple[str, Chunk]]:
        for reader, description, columns, from_path in self._tables():
            self._conventions.setdefault(
                description, Conventions(self._study.input, is_semicolons=reader.is_semicolons)
            )
            with naming_damage(self._path):
                chunks = _gathered(reader.chunks(columns, part))
                yield from (
                    (description, with_cells(chunk, from_path, self._study.columns.values())) for chunk in chunks
                )

    def _tables(self) -> Iterator[tuple[Reader, str, dict[str, str], dict[str, str]]]:
        """Yield each table's reader, its description, its columns, and the cells that only its path has."""
        study = self._study
        with naming_damage(self._path), self._files.open(self._path) as stored:
            for file, wrapping in members(stored):
                where = ", ".join([self._path, *(name for name in wrapping if " member " in name)])
                path = "/".join(filter(None, [self._path, member_name(wrapping)]))
                offered = path_columns(path, study.input)
                cells = {
                    n: offered[found[0]] for n in study.columns.values() if (found := candidates(n, list(offered)))
                }
                with hiding_a_key(file, where, must_show_columns=not study.input.header):
                    reader = self._reader(file, cells)
                    if (present := reader.columns()) is None:
                        continue
                    from_path = {name: cell for name, cell in cells.items() if not candidates(name, present)}
                    wanted = study.columns if reader.has_schema else study.needed_fields
                    inside = {key: name for key, name in wanted.items() if name not in from_path}
                    hint = partial(self._hint, reader, path, inside.values(), present)
                    found_in = resolve(inside, present, where, hint, may_nest=reader.has_schema)
                columns = {name: found_in.get(name, name) for name in study.columns.values() if name not in from_path}
                yield reader, ", in ".join([reader.description, *reversed(wrapping)]), columns, from_path

    def _hint(self, reader: Reader, path: str, wanted: Collection[str], present: Sequence[str], missing: str) -> str:
        """Say where a missing column may be. If the file has none of the study's, the path is not the cause."""
        has_others = any(candidates(name, present) for name in wanted)
        return reader.hint + (path_hint(path, missing, self._study.input) if has_others else "")

    def _reader(self, file: IO[bytes], in_path: Collection[str]) -> Reader:
        needed = [name for name in self._study.needed_fields.values() if name not in in_path]
        return reader_for(file, self._study.input, self._study.columns, needed)


def _gathered(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Join chunks, since each user's id is worked on once for each."""
    held: list[Chunk] = []
    rows = size = 0
    for chunk in chunks:
        if held and (rows + len(chunk.table) > _ROWS or size > _BYTES or chunk.table.schema != held[0].table.schema):
            yield _joined(held)
            rows = size = 0
        held.append(chunk)
        rows, size = (
            rows + len(chunk.table),
            size + chunk.table.nbytes + sum(len(each.text) for each in chunk.malformed),
        )
    if held:
        yield _joined(held)


def _joined(held: list[Chunk]) -> Chunk:
    """Empty a list into one chunk."""
    chunks, held[:] = held[:], []
    return Chunk(
        pa.concat_tables(chunk.table for chunk in chunks).combine_chunks(),
        [each for chunk in chunks for each in chunk.malformed],
        remarks=reduce(operator.add, (chunk.remarks for chunk in chunks)),
    )
