"""The older rows of the public files, kept as bytes: a commit then copies them, and does not encode them again."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import fastavro
import pyarrow as pa

from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.records import Estimate, estimates_avro, estimates_csv, from_record, top_csv
from ldpstream.storage.tables.store import Store, Stored

AVRO, CSV, TOP = "estimates.avro", "estimates.csv", "top.csv"


@dataclass(frozen=True)
class Archive:
    """The first epochs' rows."""

    epochs: int = 0
    file: Stored | None = None

    def public_files(self, later: Sequence[Estimate], store: Store) -> dict[str, bytes]:
        """Return the contents of each file, with these rows and the later ones."""
        contents = _encoded(later, store.fingerprint)
        if self.file is None:
            return contents
        (table,), headers = store.read(self.file), _encoded([], store.fingerprint)
        return {name: table[name][0].as_py() + content[len(headers[name]) :] for name, content in contents.items()}

    def rows(self, epochs: Epochs, store: Store) -> list[Estimate]:
        """Return the rows."""
        records = fastavro.reader(io.BytesIO(self.public_files([], store)[AVRO]))
        return [from_record(record, epochs) for record in records]

    def absorbing(self, later: list[Estimate], store: Store) -> tuple["Archive", list[Estimate]]:
        """Return the archive with all but the last Avro block of the later rows, and the rows that are left.

        Cutting between blocks keeps the public bytes the same, however the epochs were divided among commits.
        """
        blocks = fastavro.block_reader(io.BytesIO(estimates_avro(later, store.fingerprint)))
        if not (taken := sum([block.num_records for block in blocks][:-1])):
            return self, later
        contents = self.public_files(later[:taken], store)
        table = pa.table({name: pa.array([content], pa.large_binary()) for name, content in contents.items()})
        return Archive(self.epochs + taken, store.write("archive", [table])), later[taken:]


def _encoded(rows: Sequence[Estimate], fingerprint: str) -> dict[str, bytes]:
    """estimates.csv comes last, because it tells how many epochs are public."""
    return {TOP: top_csv(rows), AVRO: estimates_avro(rows, fingerprint), CSV: estimates_csv(rows)}
