"""What `rollup` and `compare` print."""

import io
import json
import math
import sys
from collections.abc import Sequence
from dataclasses import asdict, astuple, fields
from datetime import date
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from ldpstream.analysis.results.comparisons import Comparison
from ldpstream.analysis.results.rollups import RollupRow, as_table, rollup_rows
from ldpstream.cli import terminal
from ldpstream.cli.buckets import public_copy
from ldpstream.protocol.errors import InputError, naming_full_disk
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.schemas.public_tables import csv_table
from ldpstream.storage.published import Published

_FORMATS = ("csv", "parquet", "json")


def show_rollup(
    folder: str, by: str, metric: str | None, segment: str | None, form: str | None, out: Path | None
) -> None:
    """Write the rows to a file or to stdout. A terminal gets a table, unless a format is asked for."""
    form = form or (out.suffix[1:].lower() or "csv" if out else None if sys.stdout.isatty() else "csv")
    if form and form not in _FORMATS:
        raise InputError(f"--format should be one of {', '.join(_FORMATS)}, not {form!r}.")
    if form == "parquet" and not out and sys.stdout.isatty():
        raise InputError("Parquet is not for a terminal. Name a file with --out.")
    with public_copy(folder) as (local, _):
        published = Published(local)
        rows, notes = rollup_rows(published, by, metric, segment)
    if form is None:
        _show_table(rows, published)
    elif out:
        with naming_full_disk(out):
            out.write_bytes(_encoded(rows, form))
        terminal.say(f"Wrote {len(rows):,} rows to {out}.")
    else:
        sys.stdout.buffer.write(_encoded(rows, form))
        sys.stdout.flush()
    terminal.warn(*notes)


def show_comparison(found: Comparison, as_json: bool) -> None:
    """Print the sentence, and then what else its reader must know."""
    if as_json:
        terminal.print_json(_plain(asdict(found)))
    else:
        terminal.explain(found.sentence, *found.notes)


def _encoded(rows: Sequence[RollupRow], form: str) -> bytes:
    if form == "csv":
        return csv_table([each.name for each in fields(RollupRow)], map(astuple, rows))
    if form == "json":
        return json.dumps([_plain(asdict(row)) for row in rows], indent=2).encode() + b"\n"
    pq.write_table(as_table(rows), buffer := io.BytesIO())
    return buffer.getvalue()


def _plain(value: Any) -> Any:
    """Return a value as JSON can hold it, which has null for an infinite number."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, date):
        return value.isoformat()
    return None if isinstance(value, float) and math.isinf(value) else value


def _show_table(rows: Sequence[RollupRow], published: Published) -> None:
    statistics = dict(zip((keys["name"] for keys in published.metrics), published.public_study.statistics, strict=True))
    texts = [name for name in ("metric", "segment", "what") if len({getattr(row, name) for row in rows}) > 1]
    lines = [
        [str(row.start), str(row.end), *(getattr(row, name) for name in texts), *_cells(row, statistics[row.metric])]
        for row in rows
    ]
    terminal.table(["start", "end", *texts, "estimate", "95% interval", "answers"], lines, left=texts)


def _cells(row: RollupRow, statistic: Statistic) -> list[str]:
    if row.estimate is None or row.low is None or row.high is None:
        return ["", "", f"{row.answers:,}"]
    write = statistic.number if row.what in statistic.series_names([row.what]) else "{:.4g}".format
    return [write(row.estimate), f"{write(row.low)} to {write(row.high)}", f"{row.answers:,}"]
