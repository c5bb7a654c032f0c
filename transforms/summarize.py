"""From plain rows or Arrow batches to tables of the study's columns, and from those to summaries."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from ldpstream.protocol.errors import InputError
from ldpstream.readers.columns import Chunk, columns_in, resolve, table_of
from ldpstream.readers.counters import LATE
from ldpstream.readers.nesting import events_of, field_names
from ldpstream.readers.sums.cell_counts import CellCounts
from ldpstream.readers.sums.summaries import Summarizer, Summary, rejected_rows
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.study import Study
from ldpstream.storage.ingest import TRANSFORM_INPUT
from ldpstream.storage.rejected import REJECTED_FOLDER, rejected_line
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.tables.store import Store
from ldpstream.transforms.job import JobSettings

REJECTED, COUNTS = "rejected", "counts"
_BATCH_ROWS, _ROWS_TRIED = 1 << 16, 100


class BatchEvents(beam.DoFn):
    """Events → tables of the study's columns.

    Rows have no schema, so the first `fewest_judged` of them together must show every column that the study needs.
    """

    def __init__(self, study: Study, fewest_judged: int = 1) -> None:
        self._wanted, self._needed = study.columns, study.needed_fields
        self._optional = study.columns_of_some_editions
        self._fewest_judged, self._events = fewest_judged, study.input.events
        self._first_rows: list[Mapping[str, Any]] | None = []

    def start_bundle(self) -> None:
        self._rows: list[Mapping[str, Any]] = []
        self._earliest = Timestamp(0)

    def process(self, element: Any) -> Iterable[Any] | None:
        """This runs for every row, so it does as little as it can, and is no generator."""
        if type(element) is not dict:
            if isinstance(element, pa.Table | pa.RecordBatch):
                return [columns_in(pa.table(element), self._wanted, "An Arrow batch", self._optional)]
            element = _fields(element)
        self._rows.append(element)
        return self.finish_bundle() if len(self._rows) >= _BATCH_ROWS else None

    def finish_bundle(self) -> Iterator[Any]:
        rows, self._rows = events_of(self._rows, self._events), []
        if self._first_rows is not None:
            self._first_rows += rows
            if len(self._first_rows) >= self._fewest_judged:
                self._require_columns(self._first_rows)
                self._first_rows = None
        if rows:
            yield WindowedValue(table_of(rows, self._wanted.values()), self._earliest, (GlobalWindow(),))

    def _require_columns(self, rows: list[Mapping[str, Any]]) -> None:
        """Listing the fields of all the rows is slow, and the first few mostly have them."""
        try:
            resolve(self._needed, field_names(rows[:_ROWS_TRIED]), "A batch of rows")
        except InputError:
            resolve(self._needed, field_names(rows), "A batch of rows")


class BatchStampedEvents(BatchEvents):
    """The same, and each table has the timestamp of its earliest event. Asking Beam for those is slow."""

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterable[Any] | None:
        self._earliest = min(self._earliest, timestamp) if self._rows else timestamp
        return super().process(element)


def _fields(row: Any) -> Mapping[str, Any]:
    if isinstance(row, Mapping):
        return row
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    if hasattr(row, "__dataclass_fields__"):
        return {name: getattr(row, name) for name in row.__dataclass_fields__}
    raise InputError(
        "Events should be dicts, named tuples, dataclasses, beam.Rows, or Arrow batches or tables, "
        f"not {type(row).__name__}."
    )


def summarize(table: pa.Table, summarizer: Summarizer) -> Iterator[Any]:
    """Yield a table's sums by user and epoch, what its epochs are checked by, and the rows that are set aside."""
    summary = summarizer.summarize(table)
    yield summary.table
    yield beam.pvalue.TaggedOutput(COUNTS, (summary.turnout, summary.cells))
    yield from set_aside(table, summary)


def added_counts(parts: Iterable[tuple[Turnout, CellCounts]]) -> tuple[Turnout, CellCounts]:
    """Add up what `summarize` gave to its COUNTS output."""
    pairs = list(parts)
    return Turnout.union(users for users, _ in pairs), CellCounts.sum([cells for _, cells in pairs])


def summarize_into(table: pa.Table, summarizer: Summarizer, store: Store, closed: int) -> Iterator[Any]:
    """Store a table's sums, and yield their record, and the rows that are set aside."""
    summary = summarizer.summarize(table, closed=closed)
    record = InputRecord(TRANSFORM_INPUT, summaries=[store.write("source", [summary.table])])
    record.count(Chunk(table), summary)
    yield record
    yield from set_aside(table, summary)


def set_aside(table: pa.Table, summary: Summary) -> Iterator[Any]:
    """Yield late rows to the LATE output, and unusable ones to REJECTED."""
    for record in rejected_rows(Chunk(table), summary):
        yield beam.pvalue.TaggedOutput(LATE if record["reason"] == LATE else REJECTED, record)


class KeepRows(beam.DoFn):
    """Writes rows that were set aside to the output folder, in a file for each bundle that has any."""

    def __init__(self, job: JobSettings) -> None:
        self._job = job

    def start_bundle(self) -> None:
        self._lines: list[bytes] = []

    def process(self, record: dict[str, Any]) -> None:
        self._lines.append(rejected_line(record, TRANSFORM_INPUT, self._job.folder.store.fingerprint))
        if len(self._lines) >= _BATCH_ROWS:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        lines, self._lines = self._lines, []
        if lines:
            self._job.folder.write(f"{REJECTED_FOLDER}/{Store.unique('rows')}.jsonl", b"".join(lines))
