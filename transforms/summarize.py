"""From plain rows or Arrow batches to summaries."""

from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from ldpstream.protocol.errors import InputError
from ldpstream.readers.columns import Chunk, field_names, flattened, resolve, selected, table_of
from ldpstream.readers.summaries import Summarizer, rejected_rows
from ldpstream.schemas.study import Study

REJECTED = "rejected"
_BATCH_ROWS = 1 << 16


class SummarizeEvents(beam.DoFn):
    """Sums events by user and epoch, a batch at a time. Unusable rows go to the REJECTED output."""

    def __init__(self, study: Study) -> None:
        self._summarizer = Summarizer(study)
        self._wanted, self._needed = study.columns, study.needed_fields
        self._has_columns = False

    def start_bundle(self) -> None:
        self._rows: list[Mapping[str, Any]] = []

    def process(self, element: Any) -> Iterator[Any]:
        if isinstance(element, pa.Table | pa.RecordBatch):
            table = flattened(pa.table(element))
            yield from self._summarize(selected(table, resolve(self._wanted, table.column_names, "An Arrow batch")))
            return
        self._rows.append(_fields(element))
        if len(self._rows) >= _BATCH_ROWS:
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._flush()

    def _flush(self) -> Iterator[Any]:
        rows, self._rows = self._rows, []
        if rows:
            if not self._has_columns:
                self._has_columns = bool(resolve(self._needed, field_names(rows), "A batch of rows"))
            yield from self._summarize(table_of(rows, self._wanted.values()))

    def _summarize(self, table: pa.Table) -> Iterator[Any]:
        summary = self._summarizer.summarize(table)
        yield GlobalWindows.windowed_value(summary.table)
        for record in rejected_rows(Chunk(table), summary):
            yield beam.pvalue.TaggedOutput(REJECTED, GlobalWindows.windowed_value(record))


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
