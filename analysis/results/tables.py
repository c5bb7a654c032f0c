"""For notebooks: a study on a table, and a folder's results as a table."""

import io
import math
import os
import secrets
import warnings
from collections.abc import Iterator
from dataclasses import asdict, replace
from datetime import UTC, datetime
from importlib import import_module
from typing import Any

import pyarrow as pa
import pyarrow.csv

from ldpstream.protocol.center import Center, EpochRecord
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES, Noise
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Reading
from ldpstream.protocol.user.users import Users
from ldpstream.readers.cells.types import Conventions
from ldpstream.readers.checks.counts import InputCounts, Totals
from ldpstream.readers.checks.inputs import check_inputs
from ldpstream.readers.checks.warnings import reading_warnings
from ldpstream.readers.columns import Chunk, columns_in, table_of
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.schemas.column_names import is_within
from ldpstream.schemas.public_tables import as_written
from ldpstream.schemas.records import Estimate, to_estimates
from ldpstream.schemas.study import Study
from ldpstream.schemas.study_file import as_study
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.keys import KEY_FILE_RULE, read_key
from ldpstream.storage.published import Published
from ldpstream.storage.state.completeness import last_reached
from ldpstream.storage.state.identity import Identity
from ldpstream.storage.tables.shard_users import ShardUsers

_TEXT = ("metric", "segment", "item", "what", "status", "segments", "focus", "rule", "state", "message")
_NUMBERS = ("estimate", "low", "high", "quantile", "above", "at_most", "before", "after")
"""The columns whose type must not be guessed from their cells."""
_LISTS = ("top", "quantiles", "bins")
_FIRST_COLUMNS = ("epoch", "start", "metric", "segment", "estimate", "low", "high", "updated", "status")
_COLUMNS = (*_FIRST_COLUMNS, *_LISTS, "change", "active", "reports")
_EVENTS = "The table"
"""What messages call the input."""


def track(study: Study | str | os.PathLike[str], events: Any, *, key_file: str | os.PathLike[str] | None = None) -> Any:
    """Run a study on a table of events, here and with no Beam. Nothing is kept, so each call spends ε again.

    Args:
        study: The study, or its file.
        events: A pandas, Polars or Arrow table with the study's columns.
        key_file: 32 random bytes, with which the noise and the results repeat. Never let one key meet other values.

    Returns:
        A table of the same kind, with a row for each epoch, metric and segment. Leaders, quantiles and bins are lists
        in the columns `top`, `quantiles` and `bins`. A study with no end goes as far as the events reach.
    """
    study = as_study(study)
    plan, identity = study.plan(), Identity.new(study, repeats_noise=key_file is not None)
    key = secrets.token_bytes(KEY_BYTES) if key_file is None else read_key(LocalFiles(), os.fspath(key_file))
    table, counts = (
        columns_in(_as_arrow(events, study), study.columns, _EVENTS, study.columns_of_some_editions),
        InputCounts(_EVENTS),
    )
    summary = Summarizer(study.with_canonical_ids(identity.is_canonical)).summarize(table, Conventions(study.input))
    counts.count(Chunk(table), summary)
    check_inputs(study, [counts], has_had_rows=False, needs_rows=True)
    for warning in (*plan.warnings, *reading_warnings(Totals.of([counts]), study)):
        warnings.warn(warning, stacklevel=2)
    if key_file is not None:
        warnings.warn(KEY_FILE_RULE, stacklevel=2)

    last = study.epochs.count or last_reached(study.epochs, summary.turnout.counts, datetime.now(UTC))
    readings = _readings(study, plan, ShardUsers.of([summary.table], plan), key, last)
    return _like(events, _table(study, to_estimates(study, readings)))


def results(folder: str | os.PathLike[str], name: str = "estimates") -> pa.Table:
    """Return what a study has published, as an Arrow table. `.to_pandas()` and `polars.from_arrow` convert it.

    Args:
        folder: An output folder, or a copy of its `public/`.
        name: "estimates", "top", "quantiles", "histograms", "changes", "alerts" or "questions".
    """
    published = Published(folder)
    paths = {path.stem: path for path in published.folder.glob("*.csv")}
    if name not in paths:
        raise InputError(f"{folder} has no table {name!r}. It has: {', '.join(sorted(paths))}.")
    types = dict.fromkeys(_TEXT, pa.string()) | dict.fromkeys(_NUMBERS, pa.float64())
    table = pyarrow.csv.read_csv(
        io.BytesIO(paths[name].read_bytes()),
        parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
        convert_options=pyarrow.csv.ConvertOptions(column_types=types),
    )
    for place, column in enumerate(table.column_names):
        if column in _TEXT:
            table = table.set_column(place, column, pa.array(map(as_written, table[column].to_pylist()), pa.string()))
    return _with_infinite_quantiles(table, published) if name == "quantiles" else table


def _with_infinite_quantiles(table: pa.Table, published: Published) -> pa.Table:
    """Return quantiles.csv with the estimates that are beyond an outer edge infinite, in rows of release 0.2.0 too.

    The table has the quantiles of the Avro records in the same order, though a running job may have added to either.
    """
    estimates, known = table["estimate"].to_pylist(), (q for row in published.estimates for q in row["quantiles"])
    for place, quantile in zip(range(len(table)), known, strict=False):
        if math.isinf(quantile["estimate"]):
            estimates[place] = quantile["estimate"]
    return table.set_column(table.column_names.index("estimate"), "estimate", pa.array(estimates, pa.float64()))


def _readings(study: Study, plan: Plan, edition: ShardUsers, key: bytes, last: int) -> Iterator[Reading]:
    """Run the epochs through `last`. All users are in one place, so a center decides as soon as its own have voted."""
    metrics = zip(plan.per_metric, study.all_metrics, strict=True)
    centers = [Center(own, metric.statistic, study.false_changes) for own, metric in metrics]
    while True:
        noise = Noise(key, plan.noise_name(edition.epochs.start), study.noise_label)
        for number, (center, shard) in enumerate(zip(centers, edition.by_metric, strict=True)):
            population, scheduler = shard.population, center.scheduler
            users = Users(center.plan, noise, population.digests, population.ledger)
            for epoch in range(scheduler.bulletin.epoch, min(last + 1, edition.epochs.stop, center.plan.in_force.stop)):
                tally = users.run_epoch(scheduler.bulletin, population.history.at(epoch), scheduler.decide).tally
                yield center.close(EpochRecord(replace(tally.named(shard.segment_names, shards=1), metric=number)))
        if edition.epochs.stop > last:
            return
        edition = edition.in_next_edition(plan)


def _library(table: Any) -> str:
    """Return "pandas" or "polars" for a table of theirs, without importing either, and otherwise nothing."""
    return next(
        (name for kind in type(table).__mro__ if (name := kind.__module__.partition(".")[0]) in ("pandas", "polars")),
        "",
    )


def _as_arrow(events: Any, study: Study) -> pa.Table:
    if _library(events) == "pandas" and hasattr(events, "columns"):
        return _from_pandas(events.reset_index() if any(events.index.names) else events, study)
    if not hasattr(events, "__arrow_c_stream__"):
        raise InputError(f"events should be a pandas, Polars or Arrow table, not {type(events).__name__}.")
    return events.to_arrow() if _library(events) == "polars" else pa.table(events)


def _from_pandas(frame: Any, study: Study) -> pa.Table:
    """Return the study's columns of a frame. One of Python objects may mix types, and is read a cell at a time."""
    wanted = [name for name in frame.columns if any(is_within(each, str(name)) for each in study.columns.values())]
    columns = {str(name): pa.nulls(len(frame)) for name in frame.columns}
    for name in wanted:
        cells = frame[name]
        if cells.dtype == object:
            records = [{str(name): cell} for cell in cells.where(cells.notna(), None)]
            inner = [each for each in study.columns.values() if is_within(each, str(name))]
            del columns[str(name)]
            columns |= dict(zip(inner, table_of(records, inner).columns, strict=True))
        else:
            columns[str(name)] = pa.array(cells, from_pandas=True)
    return pa.table(columns)


def _table(study: Study, rows: list[Estimate]) -> pa.Table:
    """Return rows as a table, without the columns that none of the study's metrics fills."""
    unused = set(_LISTS).difference(*(metric.statistic.lists for metric in study.all_metrics))
    if not study.is_divided:
        unused |= {"metric", "segment"}
    records, names = list(map(asdict, rows)), [name for name in _COLUMNS if name not in unused]
    return pa.table(
        {n: pa.array([each[n] for each in records], pa.float64() if n in _NUMBERS else None) for n in names}
    )


def _like(events: Any, table: pa.Table) -> Any:
    """Return a table in the library that the events came from."""
    match _library(events):
        case "pandas":
            return table.to_pandas()
        case "polars":
            return import_module("polars").from_arrow(table)
    return table
