"""The older rows of the public files, kept as bytes: a commit then copies them, and does not encode them again."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace

import fastavro
import pyarrow as pa

from ldpstream.schemas.public_tables import ESTIMATES_AVRO, public_tables
from ldpstream.schemas.records import Estimate, estimates_avro, from_record
from ldpstream.schemas.study import Study
from ldpstream.storage.tables.store import Store, Stored


@dataclass(frozen=True)
class Archive:
    """The rows of the first epochs, as the beginning of each public file."""

    through: int = 0
    """The epoch of the last of them, whose other rows may not be here."""
    file: Stored | None = None
    with_received: bool = False
    """Whether the files have a column for the share of reports that came."""

    def public_files(self, later: Sequence[Estimate], study: Study, store: Store) -> dict[str, bytes]:
        """Return the contents of each file, with these rows and the later ones."""
        contents = public_tables(study, later, with_received=self.with_received)
        if self.file is None:
            return contents
        (table,), headers = store.read(self.file), public_tables(study, [], with_received=self.with_received)
        return {name: table[name][0].as_py() + content[len(headers[name]) :] for name, content in contents.items()}

    def rows(self, study: Study, store: Store) -> list[Estimate]:
        """Return the archived rows, decoded."""
        records = fastavro.reader(io.BytesIO(self.public_files([], study, store)[ESTIMATES_AVRO]))
        return [from_record(record, study.epochs) for record in records]

    def absorbing(self, later: list[Estimate], study: Study, store: Store) -> tuple["Archive", list[Estimate]]:
        """Return the archive with all but the last Avro block of the later rows, and the rows that are left.

        Cutting between blocks keeps the public bytes the same, however the epochs were divided among commits.
        """
        blocks = fastavro.block_reader(io.BytesIO(estimates_avro(later, study, with_received=self.with_received)))
        if not (taken := sum([block.num_records for block in blocks][:-1])):
            return self, later
        contents = self.public_files(later[:taken], study, store)
        table = pa.table({name: pa.array([content], pa.large_binary()) for name, content in contents.items()})
        return replace(self, through=later[taken - 1].epoch, file=store.write("archive", [table])), later[taken:]
