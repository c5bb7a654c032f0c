"""The older rows of the public files, kept as bytes: a commit then copies them, and does not encode them again."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace

import fastavro
import pyarrow as pa

from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.public_tables import CHANGES, ESTIMATES_AVRO, public_tables, with_changes
from ldpstream.schemas.records import Estimate, estimates_avro, from_record, records_after
from ldpstream.schemas.study import Study
from ldpstream.storage.tables.store import Store, Stored


@dataclass(frozen=True)
class Archive:
    """The rows of the first epochs, as the beginning of each public file.

    One that an earlier release wrote may lack a file, or have another header or Avro schema than today's. Its rows are
    then decoded and encoded again, and it is replaced when it next grows.
    """

    through: int = 0
    """The epoch of the last of them, whose other rows may not be here."""
    file: Stored | None = None
    with_received: bool = False
    """Whether the files have a column for the share of reports that came."""

    def public_files(self, later: Sequence[Estimate], study: Study, store: Store) -> dict[str, bytes]:
        """Return the contents of each file, with these rows and the later ones."""
        if (beginnings := self._beginnings(study, store)) is None:
            return self._empty.public_files([*self.rows_after(0, study.epochs, store), *later], study, store)
        headers, contents = (public_tables(study, rows, with_received=self.with_received) for rows in ([], later))
        return {name: beginnings[name] + content[len(headers[name]) :] for name, content in contents.items()}

    def rows_after(self, epoch: int, epochs: Epochs, store: Store) -> list[Estimate]:
        """Return the archived rows of the epochs after one, decoded."""
        if self.file is None or epoch >= self.through:
            return []
        stored = self._stored(store)
        records = with_changes(records_after(epoch, stored[ESTIMATES_AVRO]), stored.get(CHANGES, b""))
        return [from_record(record, epochs) for record in records]

    def absorbing(self, later: list[Estimate], study: Study, store: Store) -> tuple["Archive", list[Estimate]]:
        """Return the archive with all but the last Avro block of the later rows, and the rows that are left.

        Cutting between blocks keeps the public bytes the same, however the epochs were divided among commits.
        """
        blocks = fastavro.block_reader(io.BytesIO(estimates_avro(later, study, with_received=self.with_received)))
        if not (taken := sum([block.num_records for block in blocks][:-1])):
            return self, later
        if self._beginnings(study, store) is None:
            return self._empty.absorbing(self.rows_after(0, study.epochs, store) + later, study, store)
        contents = self.public_files(later[:taken], study, store)
        table = pa.table({name: pa.array([content], pa.large_binary()) for name, content in contents.items()})
        return replace(self, through=later[taken - 1].epoch, file=store.write("archive", [table])), later[taken:]

    @property
    def _empty(self) -> "Archive":
        return Archive(with_received=self.with_received)

    def _beginnings(self, study: Study, store: Store) -> dict[str, bytes] | None:
        """Return how each public file begins, or None if what is stored does not fit today's files."""
        headers = public_tables(study, [], with_received=self.with_received)
        stored = self._stored(store) if self.file else headers
        return stored if all(stored.get(name, b"").startswith(header) for name, header in headers.items()) else None

    def _stored(self, store: Store) -> dict[str, bytes]:
        assert self.file
        (table,) = store.read(self.file)
        return {name: table[name][0].as_py() for name in table.column_names}
