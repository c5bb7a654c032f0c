"""The CSV files of public/. Users' text in them stays text when a spreadsheet opens them."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields, replace
from datetime import date, datetime
from typing import Any

from ldpstream.schemas.history import Asked, history
from ldpstream.schemas.public_study import PublicStudy
from ldpstream.schemas.records import CSV_NUMBER, Estimate, estimates_avro, figures_of, rows_name_metric, start_text
from ldpstream.schemas.study import Study

ESTIMATES, ESTIMATES_AVRO, CHANGES = "estimates.csv", "estimates.avro", "changes.csv"
QUESTIONS, ALERTS = "questions.csv", "alerts.csv"
ORACLES, ANSWERS = "oracles", "answers"
"""The folders in public/ with each epoch's tallied answers: those of frequencies, and those of all other metrics."""
PROVISIONAL = "provisional"
"""The folder in public/ that has the same files for the epochs that devices may still report on."""
_NAMES = ("metric", "segment")
_FORMULA_STARTS = tuple("=+-@'＝＋－＠")


def public_tables(study: Study, rows: Sequence[Estimate], *, with_received: bool = False) -> dict[str, bytes]:
    """Return the contents of each file that a study has, in the order in which they are to be written.

    changes.csv is first, so that no epoch is ever seen without its changes. estimates.csv is last: it tells how many
    epochs are public.
    """
    only_name = study.all_metrics[0].name
    changes = ((replace(row, metric=row.metric or only_name), astuple(row.change)) for row in rows if row.change)
    files = {
        CHANGES: _csv(["epoch", "start", *_NAMES], ("what", "before", "after"), changes),
        ESTIMATES_AVRO: estimates_avro(rows, study, with_received=with_received),
    }
    for statistic in {metric.statistic.kind: metric.statistic for metric in study.all_metrics}.values():
        names = _NAMES if rows_name_metric(study, statistic) else ()
        for table in statistic.tables:
            lines = ((row, own) for row in rows for own in table.rows(figures_of(row)))
            files[table.name] = _csv(["epoch", *names], table.columns, lines)
    leading = ["epoch", "start", *(_NAMES if study.is_divided else ()), "estimate", "low", "high", "updated", "status"]
    received = ((row, [f"{row.received or 0:.4g}"] if with_received else []) for row in rows)
    files[ESTIMATES] = _csv(leading, ["received"] if with_received else [], received)
    return files


def questions_table(public: PublicStudy) -> bytes:
    """Return the contents of questions.csv, which only a study with amendments or a focus has."""
    rows, epochs = history(public.plan, [keys["name"] for keys in public.metrics]), public.epochs
    epoch, *others = (each.name for each in fields(Asked))
    return csv_table([epoch, "start", *others], ((r.epoch, epochs.start_of(r.epoch), *astuple(r)[1:]) for r in rows))


def with_changes(records: Iterable[dict[str, Any]], changes: bytes) -> list[dict[str, Any]]:
    """Return records of estimates.avro, each with its `change`, given the contents of changes.csv.

    Only records of `estimate.avsc` lack that field. Their study has one metric and no segments, so one row an epoch.
    """
    by_epoch = {
        int(line["epoch"]): {"what": as_written(line["what"])} | {key: float(line[key]) for key in ("before", "after")}
        for line in csv.DictReader(io.StringIO(changes.decode(), newline=""))
    }
    return [each if "change" in each else each | {"change": by_epoch.get(each["epoch"])} for each in records]


def last_epoch_in(estimates: bytes) -> int:
    """Return the last epoch in the contents of estimates.csv. No cell of it holds a line break."""
    first_cell = estimates.strip().rpartition(b"\n")[2].partition(b",")[0].strip(b'"')
    return int(first_cell) if first_cell.isdigit() else estimates.strip().count(b"\n")


def as_written(cell: str) -> str:
    """Return the text that a cell was made from."""
    return cell.removeprefix("'")


def _csv(leading: Sequence[str], columns: Sequence[str], lines: Iterable[tuple[Estimate, Sequence[Any]]]) -> bytes:
    """Return a table in which each line has some fields of a row, and then its own cells for some more columns."""
    return csv_table([*leading, *columns], ([*(getattr(row, name) for name in leading), *own] for row, own in lines))


def csv_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """Return some rows as CSV."""
    text = io.StringIO()
    for line in [header, *(list(map(_cell, row)) for row in rows)]:
        # A spreadsheet may split on a semicolon or a tab, and begin a new cell in the middle of an item.
        splits = any(set(cell) & set(";\t\r") for cell in line)
        csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL if splits else csv.QUOTE_MINIMAL).writerow(line)
    return text.getvalue().encode()


def _cell(value: str | float | date | None) -> str:
    """Text that a spreadsheet would run gets an apostrophe before it. So does an apostrophe, so it can be undone."""
    match value:
        case str():
            return f"'{value}" if value.startswith(_FORMULA_STARTS) else value
        case bool():
            return str(value).lower()
        case float():
            return format(value, CSV_NUMBER)
        case int() | datetime():
            return start_text(value)
        case date():
            return value.isoformat()
    return ""
