"""The records that are published, and their Avro form. The .avsc files beside this one are their schemas."""

import io
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, is_dataclass
from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import IO, Any, Literal, TypeAlias

import fastavro
from pydantic import TypeAdapter

from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Change, Reading, Status
from ldpstream.protocol.statistics.statistic import Bin, Figures, Quantile, Statistic
from ldpstream.protocol.statistics.statistic import Leader as Leader
from ldpstream.protocol.statistics.sufficiency import RECENT_EPOCHS, EpochSample, Sufficiency
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.study import Metric, Study

FORMAT_VERSION = 1
CSV_NUMBER = ".12g"
"""How a number is written in a CSV file."""
SchemaName: TypeAlias = Literal["estimate", "metric_estimate", "oracle", "weighted_oracle", "report"]
_RECEIVED = {"name": "received", "type": "double", "doc": "The share of the metric's expected reports that came."}


@dataclass(frozen=True)
class Share:
    """A share, with its 95% interval."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Estimate:
    """One closed epoch of one metric and segment, in its own units. The numbers are None where there is no data."""

    epoch: int
    start: datetime | int
    """The epoch's first moment, or its first round."""
    estimate: float | None
    low: float | None
    high: float | None
    updated: bool
    status: Status
    unbiased: float | None
    """The debiased mean of the newest answers, neither smoothed nor clipped."""
    top: tuple[Leader, ...]
    """In a study of frequencies, the leaders, the most frequent first."""
    active: int
    """How many users took part."""
    votes: int
    """How many noisy votes arrived."""
    ones: int
    """How many of them were 1."""
    reports: int
    """How many answers arrived, apart from cover."""
    epsilon_spent: float
    """The odometer: the most that any user can have lost so far."""
    voters_with_budget: Share | None
    """In an epoch with a poll, the share of voters who have a yes left."""
    metric: str = ""
    """In a study with metrics, segments or a distribution, its name."""
    segment: str = ""
    """Such as "version=2.10". Empty for everyone."""
    quantiles: tuple[Quantile, ...] = ()
    bins: tuple[Bin, ...] = ()
    change: Change | None = None
    """A change that this epoch is the first to show. `estimate.avsc` has no field for it, and changes.csv has all."""
    received: float | None = None
    """From devices in an adaptive study, the share of the metric's expected reports that came."""


_ESTIMATE = TypeAdapter(Estimate)


def to_estimates(study: Study, readings: Iterable[Reading]) -> list[Estimate]:
    """Return the rows of some readings and of their segments, by epoch and then by metric."""
    metrics, in_order = study.all_metrics, sorted(readings, key=lambda reading: (reading.epoch, reading.tally.metric))
    return [
        _estimate(study, metrics[whole.tally.metric], each) for whole in in_order for each in (whole, *whole.segments)
    ]


def _estimate(study: Study, metric: Metric, reading: Reading) -> Estimate:
    statistic, tally, poll = metric.statistic, reading.tally, reading.voters_with_budget
    return Estimate(
        epoch=reading.epoch,
        start=study.epochs.start_of(reading.epoch),
        updated=reading.updated,
        status=reading.status,
        active=tally.active,
        votes=tally.votes.total,
        ones=tally.votes.ones,
        reports=tally.answers.total,
        epsilon_spent=reading.epsilon_spent,
        voters_with_budget=Share(*poll.clipped) if poll else None,
        metric=metric.name if rows_name_metric(study, statistic) else "",
        segment=reading.segment,
        change=_as_published(statistic.change_in_units(reading.change)) if reading.change else None,
        received=reading.received,
        **vars(statistic.figures(reading.result) if reading.result else Figures()),
    )


def _as_published(change: Change) -> Change:
    """Return a change with the digits that changes.csv has, so that a row is the same when it is read back."""
    return Change(change.what, float(format(change.before, CSV_NUMBER)), float(format(change.after, CSV_NUMBER)))


def figures_of(row: Estimate) -> Figures:
    """Return the part of a row that its statistic filled in."""
    return Figures(row.estimate, row.low, row.high, row.unbiased, row.top, row.quantiles, row.bins)


def sufficiency_of(name: str, statistic: Statistic, plan: Plan, rows: Sequence[Estimate]) -> Sufficiency | None:
    """Judge a metric by the latest of some rows, which are its own, in order, and all of one segment or of everyone."""
    recent = []
    for row in rows[-RECENT_EPOCHS:]:
        width = figures_of(row).widest_interval
        recent.append(EpochSample(row.epoch, row.active, row.reports, width and width / statistic.width))
    return Sufficiency.of(name, plan, recent)


def rows_name_metric(study: Study, statistic: Statistic) -> bool:
    """Return whether a statistic's records have a metric and a segment: all do, but those that 0.1.0 could publish."""
    return study.is_divided or not statistic.has_old_columns


def start_text(start: datetime | int) -> str:
    """Return an epoch's start as ISO 8601 in UTC, or as a round's number."""
    return start.isoformat().replace("+00:00", "Z") if isinstance(start, datetime) else str(start)


def oracle_records(readings: Iterable[Reading]) -> Iterator[dict[str, Any]]:
    """Yield a record for each epoch and segment that has answers. For frequencies, those are the oracle."""
    for reading in (each for whole in readings for each in (whole, *whole.segments)):
        if (tally := reading.tally).answers.total:
            yield {
                "epoch": tally.epoch,
                "metric": tally.metric,
                "segment": reading.segment,
                "values": tally.answers.values.tolist(),
                "times": tally.answers.times.tolist(),
                "strata": tally.turns.strata.tolist() if tally.turns else [],
            }


def estimates_avro(estimates: Iterable[Estimate], study: Study, *, with_received: bool = False) -> bytes:
    """Return the contents of estimates.avro."""
    buffer = io.BytesIO()
    schema = avro_schema(_schema_of(study), with_received=with_received)
    write_avro(buffer, schema, map(_record, estimates), study.fingerprint)
    return buffer.getvalue()


def estimate_json(row: Estimate, study: Study) -> bytes:
    """Return a record of estimates.avro as JSON, which has null for an infinite number."""
    record = stamp(study.fingerprint) | json.loads(json.dumps(_record(row)), parse_constant=lambda name: None)
    names = (field["name"] for field in avro_schema(_schema_of(study))["fields"])
    return json.dumps({name: record[name] for name in names}).encode()


def _schema_of(study: Study) -> SchemaName:
    return "metric_estimate" if rows_name_metric(study, study.all_metrics[0].statistic) else "estimate"


def _record(row: Estimate) -> dict[str, Any]:
    record: dict[str, Any] = _plain(row)
    return record | {"start": start_text(row.start)}


def _plain(value: Any) -> Any:
    """Like `asdict`, which takes several times as long because it copies every number."""
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return {name: _plain(each) for name, each in vars(value).items()} if is_dataclass(value) else value


def from_record(record: Any, epochs: Epochs) -> Estimate:
    """Return the row that a record of estimates.avro was made from."""
    return _ESTIMATE.validate_python(record | {"start": epochs.start_of(record["epoch"])})


def records_after(epoch: int, avro: bytes) -> list[dict[str, Any]]:
    """Return the records of the epochs after one, from the bytes of estimates.avro. Only their blocks are decoded."""
    blocks: list[list[Any]] = []
    for block in reversed(list(fastavro.block_reader(io.BytesIO(avro)))):
        blocks.append(list(block))
        if blocks[-1][0]["epoch"] <= epoch:
            break
    return [record for block in reversed(blocks) for record in block if record["epoch"] > epoch]


def stamp(fingerprint: str) -> dict[str, Any]:
    """Return the fields that every stored record carries."""
    return {"format_version": FORMAT_VERSION, "fingerprint": fingerprint}


def write_avro(file: IO[bytes], schema: Any, records: Iterable[dict[str, Any]], fingerprint: str) -> None:
    """Write records under a schema from `avro_schema`. The same records always give the same bytes."""
    own = stamp(fingerprint)
    stamped = (own | record for record in records)
    fastavro.writer(file, schema, stamped, codec="deflate", sync_marker=bytes.fromhex(fingerprint))


@cache
def avro_schema(name: SchemaName, *, with_received: bool = False) -> Any:
    """Return the parsed contents of `<name>.avsc`, and if asked, the field that only devices' studies have."""
    schema = json.loads((files(__package__) / f"{name}.avsc").read_text("utf-8"))
    parsed = fastavro.parse_schema(schema | {"fields": [*schema["fields"], _RECEIVED]} if with_received else schema)
    _put_defaults_last(parsed)
    return parsed


def _put_defaults_last(part: Any) -> None:
    """fastavro orders a field's `doc` and `default` by their hashes, so each process could write another header."""
    if isinstance(part, dict) and "default" in part:
        part["default"] = part.pop("default")
    for inner in part.values() if isinstance(part, dict) else part if isinstance(part, list) else ():
        _put_defaults_last(inner)
