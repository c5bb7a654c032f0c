"""The published tables."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import astuple
from typing import Any

from ldpstream.schemas.records import Estimate, estimates_avro, start_text
from ldpstream.schemas.study import Study

ESTIMATES, ESTIMATES_AVRO = "estimates.csv", "estimates.avro"
PROVISIONAL = "provisional"
"""The folder in public/ that has the same files for the epochs that devices may still report on."""
_FORMULA_STARTS = tuple("=+-@'＝＋－＠")


def public_tables(study: Study, rows: Sequence[Estimate], *, with_received: bool = False) -> dict[str, bytes]:
    """Return the contents of each file that a study has. estimates.csv is last: it tells how many epochs are public."""
    kinds, numbers = {metric.kind for metric in study.statistics}, ["estimate", "low", "high"]
    names = ["metric", "segment"] * study.is_divided

    def named(row: Estimate, always: bool = False) -> list[str]:
        return [_inert(row.metric), _inert(row.segment)] * (study.is_divided or always)

    tables = {ESTIMATES_AVRO: estimates_avro(rows, study, with_received=with_received)}
    if "frequency" in kinds:
        tables["top.csv"] = _csv(
            ["epoch", *names, "rank", "item", *numbers],
            (
                [row.epoch, *named(row), rank, _inert(leader.item), *_numbers(leader.estimate, leader.low, leader.high)]
                for row in rows
                for rank, leader in enumerate(row.top, start=1)
            ),
        )
    if "distribution" in kinds:
        tables["quantiles.csv"] = _csv(
            ["epoch", "metric", "segment", "quantile", *numbers],
            ([row.epoch, *named(row, True), *_numbers(*astuple(each))] for row in rows for each in row.quantiles),
        )
        tables["histograms.csv"] = _csv(
            ["epoch", "metric", "segment", "above", "at_most", *numbers],
            ([row.epoch, *named(row, True), *_numbers(*astuple(each))] for row in rows for each in row.bins),
        )
    if study.is_divided:
        tables["changes.csv"] = _csv(
            ["epoch", "start", *names, "what", "before", "after"],
            (
                [
                    row.epoch,
                    start_text(row.start),
                    *named(row),
                    _inert(moved.what),
                    *_numbers(moved.before, moved.after),
                ]
                for row in rows
                if (moved := row.change)
            ),
        )
    tables[ESTIMATES] = _csv(
        ["epoch", "start", *names, *numbers, "updated", "status", *["received"] * with_received],
        (
            [
                *(row.epoch, start_text(row.start), *named(row)),
                *(*_numbers(row.estimate, row.low, row.high), str(row.updated).lower(), row.status),
                *[f"{row.received or 0:.4g}"] * with_received,
            ]
            for row in rows
        ),
    )
    return tables


def last_epoch_in(estimates: bytes) -> int:
    """Return the last epoch in the contents of estimates.csv. No cell of it holds a line break."""
    first_cell = estimates.strip().rpartition(b"\n")[2].partition(b",")[0].strip(b'"')
    return int(first_cell) if first_cell.isdigit() else estimates.strip().count(b"\n")


def as_written(cell: str) -> str:
    """Return the text that a cell was made from."""
    return cell.removeprefix("'")


def _numbers(*numbers: float | None) -> list[str]:
    return ["" if number is None else f"{number:.12g}" for number in numbers]


def _inert(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run, and before an apostrophe, so it can be undone."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _csv(header: list[str], rows: Iterable[list[Any]]) -> bytes:
    text = io.StringIO()
    for row in [header, *rows]:
        # A spreadsheet may split on a semicolon or a tab, and begin a new cell in the middle of an item.
        splits = any(isinstance(cell, str) and set(cell) & set(";\t\r") for cell in row)
        csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL if splits else csv.QUOTE_MINIMAL).writerow(row)
    return text.getvalue().encode()
