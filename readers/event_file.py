"""Reads an event file of any supported format, and yields its rows with their summaries."""

import json
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import IO, NamedTuple

import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.readers.cells.types import Ambiguous, Conventions
from ldpstream.readers.columns import Chunk, lacking_among, resolve, with_lacking
from ldpstream.readers.files import ReadableFiles
from ldpstream.readers.files.containers import member_name, members
from ldpstream.readers.files.damage import hiding_a_key, naming_damage
from ldpstream.readers.files.parts import WHOLE, Part, even_parts
from ldpstream.readers.files.path_columns import path_columns, path_hint, with_cells
from ldpstream.readers.formats import Reader
from ldpstream.readers.formats.choice import reader_for
from ldpstream.readers.sums.summaries import Summarizer, Summary
from ldpstream.schemas.column_names import candidates
from ldpstream.schemas.study import Study

_ROWS, _BYTES = 3 << 20, 128 << 20
"""About the most that is summarized at once. More is faster, and takes more memory."""


class _Table(NamedTuple):
    """The one table of a plain file, or one of an archive's."""

    reader: Reader
    description: str
    """Its format and what is wrapped around it, which also tells it from the archive's other tables."""
    columns: dict[str, str]
    """Its column for each of the study's names."""
    from_path: dict[str, str]
    """For the names that it lacks, the cell that its path gives every row."""
    lacking: list[str]
    """The other names that it lacks. Only some of an amended study's editions read those."""


class EventFile:
    """A file, whose format is told from its bytes. Damage becomes an `InputError` that names it."""

    def __init__(self, files: ReadableFiles, path: str, study: Study) -> None:
        self._files, self._path, self._study = files, path, study
        self._conventions: dict[str, Conventions] = {}

    @property
    def shown(self) -> dict[str, str]:
        """How the rows read so far spell dates and numbers. It is empty for an archive of several tables."""
        return next(iter(self._conventions.values())).shown if len(self._conventions) == 1 else {}

    def parts(self, size: int) -> list[Part]:
        """Return the parts in which workers can read the file. One that is compressed or archived is read whole."""
        if even_parts(size) == [WHOLE]:  # finding its layout would be a fifth of the work on a small file
            return [WHOLE]
        with naming_damage(self._path), self._files.open(self._path) as stored:
            for file, wrapping in members(stored):
                return [WHOLE] if wrapping else self._reader(file, {}).parts(size)
        return [WHOLE]

    def describe(self) -> list[tuple[str, dict[str, str]]]:
        """Return the format and the columns of each table that the file holds. Refuse one that lacks a column."""
        described = []
        for _, description, columns, from_path, lacking in self._tables():
            inside = {name: column if candidates(name, [column]) else name for name, column in columns.items()}
            inside |= dict.fromkeys(lacking, "not in this file")
            described.append((description, inside | {name: f"{name}, from the path" for name in from_path}))
        return described

    def checksum_prefix(self) -> bytes:
        """Return the cells that the file's path adds to its rows, to be hashed before its bytes.

        Two files with the same bytes hold different events if, say, their folders give them different dates.
        """
        used = [table.from_path for table in self._tables() if table.from_path] if self._offered(self._path) else []
        return json.dumps(used).encode() if used else b""

    def summaries(self, summarizer: Summarizer, closed: int = 0, part: Part = WHOLE) -> Iterator[tuple[Chunk, Summary]]:
        """Yield each chunk of a part of the file with its summary, given the last epoch that is closed."""
        for name, chunk in self._chunks(part):
            try:
                try:
                    summary = summarizer.summarize(chunk.table, self._conventions[name], closed)
                except Ambiguous:
                    self._learn_conventions(summarizer, name)
                    summary = summarizer.summarize(chunk.table, self._conventions[name], closed)
            except (InputError, pa.ArrowException, OverflowError) as error:
                raise InputError(f"In {self._path}: {error}") from None
            yield chunk, summary
            del chunk, summary  # or they would be held while the next is made

    def _learn_conventions(self, summarizer: Summarizer, wanted: str) -> None:
        """Read all of one table, since any of its rows may show which way it writes its dates or its decimals."""
        for name, chunk in self._chunks(WHOLE):
            if name == wanted:
                with suppress(Ambiguous):
                    summarizer.summarize(chunk.table, self._conventions[name])

    def _chunks(self, part: Part) -> Iterator[tuple[str, Chunk]]:
        """Yield chunks with all of the study's columns, each after the description of its table."""
        for reader, name, columns, from_path, lacking in self._tables():
            self._conventions.setdefault(name, Conventions(self._study.input, is_semicolons=reader.is_semicolons))
            with naming_damage(self._path):
                chunks = (
                    replace(c, table=with_lacking(c.table, lacking)) for c in _gathered(reader.chunks(columns, part))
                )
                yield from ((name, with_cells(chunk, from_path, self._study.columns.values())) for chunk in chunks)

    def _tables(self) -> Iterator[_Table]:
        """Open each table that is not empty, and find the study's columns in it or else in its path."""
        study = self._study
        with naming_damage(self._path), self._files.open(self._path) as stored:
            for file, wrapping in members(stored):
                where = ", ".join([self._path, *(name for name in wrapping if " member " in name)])
                path = "/".join(filter(None, [self._path, member_name(wrapping)]))
                offered = self._offered(path)
                with hiding_a_key(file, where, must_show_columns=not study.input.header):
                    reader = self._reader(file, offered)
                    if (present := reader.columns()) is None:
                        continue
                    from_path = {name: cell for name, cell in offered.items() if not candidates(name, present)}
                    wanted = study.columns if reader.has_schema else study.needed_fields
                    optional = study.columns_of_some_editions - from_path.keys() if reader.has_schema else ()
                    outside = [*from_path, *(lacking := lacking_among(optional, present))]
                    inside = {key: name for key, name in wanted.items() if name not in outside}
                    hint = partial(self._hint, reader, path, inside.values(), present)
                    found = resolve(inside, present, where, hint, may_nest=reader.has_schema)
                columns = {name: found.get(name, name) for name in study.columns.values() if name not in outside}
                yield _Table(
                    reader, ", in ".join([reader.description, *reversed(wrapping)]), columns, from_path, lacking
                )

    def _offered(self, path: str) -> dict[str, str]:
        """Return the cells that a path has for any of the study's columns, by the study's names."""
        cells, names = path_columns(path, self._study.input), self._study.columns.values()
        return {name: cells[found[0]] for name in names if (found := candidates(name, list(cells)))}

    def _hint(self, reader: Reader, path: str, wanted: Collection[str], present: Sequence[str], missing: str) -> str:
        """Say where a missing column may be. If the file has none of the study's, the path is not the cause."""
        has_others = any(candidates(name, present) for name in wanted)
        return reader.hint + (path_hint(path, missing, self._study.input) if has_others else "")

    def _reader(self, file: IO[bytes], in_path: Collection[str]) -> Reader:
        needed = [name for name in self._study.needed_fields.values() if name not in in_path]
        return reader_for(file, self._study.input, self._study.columns, needed)


def _gathered(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Join small chunks into large ones, since each distinct id costs some work in every chunk that has it."""
    held: list[Chunk] = []
    rows = size = 0
    for chunk in chunks:
        if held and (rows + len(chunk.table) > _ROWS or size > _BYTES or not _are_alike(chunk, held[0])):
            yield _joined(held)
            rows = size = 0
        held.append(chunk)
        rows += len(chunk.table)
        size += chunk.table.nbytes + sum(len(each.text) for each in chunk.malformed)
    if held:
        yield _joined(held)


def _are_alike(one: Chunk, other: Chunk) -> bool:
    return bool(one.table.schema.equals(other.table.schema, check_metadata=True))


def _joined(held: list[Chunk]) -> Chunk:
    """Return a list's chunks as one, and empty the list, so that their memory is freed before the result is used."""
    chunks, held[:] = held[:], []
    table = pa.concat_tables(chunk.table for chunk in chunks).combine_chunks()
    malformed = [each for chunk in chunks for each in chunk.malformed]
    return Chunk(table, malformed, counters=sum((chunk.counters for chunk in chunks), Counter[str]()))
