"""The records that are published, and their Avro and CSV forms."""

import csv
import io
import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, fields, replace
from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import IO, Any, Literal, TypeAlias

import fastavro

from ldpstream.protocol.center.readings import Leader, Level, Reading, Status, within_range
from ldpstream.protocol.messages import Tally
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.study import Study

FORMAT_VERSION = 1
SchemaName: TypeAlias = Literal["estimate", "oracle", "weighted_oracle", "report"]


@dataclass(frozen=True)
class Share:
    """A share, with its 95% interval."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Estimate:
    """One closed epoch, in the statistic's own units. The numbers are None where there is no data."""

    epoch: int
    start: datetime | int
    """The epoch's first moment, or its first round."""
    estimate: float | None
    low: float | None
    high: float | None
    updated: bool
    status: Status
    unbiased: float | None
    """The debiased mean of the newest reports, neither smoothed nor clipped."""
    top: tuple[Leader, ...]
    """In a study of frequencies, the leaders, the most frequent first."""
    active: int
    """How many users took part."""
    votes: int
    """How many noisy votes arrived."""
    ones: int
    """How many of them were 1."""
    reports: int
    """How many estimate messages arrived, apart from cover."""
    epsilon_spent: float
    """The odometer: the most that any user can have lost so far."""
    voters_with_budget: Share | None
    """In an epoch with a poll, the share of voters who have a yes left."""


def to_estimate(study: Study, reading: Reading) -> Estimate:
    """Put a reading into the study's units, and clip it to the study's range."""
    lowest, highest = study.statistic.bounds
    estimate = low = high = unbiased = None
    poll = reading.voters_with_budget
    if level := reading.level:
        estimate, low, high = (lowest + share * (highest - lowest) for share in _clipped(level))
        if level.unbiased is not None:
            unbiased = lowest + level.unbiased * (highest - lowest)
    return Estimate(
        epoch=reading.epoch,
        start=study.epochs.start_of(reading.epoch),
        estimate=estimate,
        low=low,
        high=high,
        updated=reading.updated,
        status=reading.status,
        unbiased=unbiased,
        top=tuple(Leader(x.item, *_clipped(x)) for x in reading.leaders),
        active=reading.tally.active,
        votes=reading.tally.votes.total,
        ones=reading.tally.votes.ones,
        reports=reading.tally.estimates.total,
        epsilon_spent=reading.epsilon_spent,
        voters_with_budget=Share(*_clipped(poll)) if poll else None,
    )


def _clipped(shares: Level | Leader) -> list[float]:
    return list(map(float, within_range(shares.estimate, shares.low, shares.high)))


def start_text(start: datetime | int) -> str:
    """Return an epoch's start as ISO 8601 in UTC, or as a round's number."""
    return start.isoformat().replace("+00:00", "Z") if isinstance(start, datetime) else str(start)


def estimates_csv(estimates: Iterable[Estimate]) -> bytes:
    """Return the contents of estimates.csv."""
    rows = (
        [row.epoch, start_text(row.start), *_numbers(row), str(row.updated).lower(), row.status] for row in estimates
    )
    return _csv(["epoch", "start", "estimate", "low", "high", "updated", "status"], rows)


def top_csv(estimates: Iterable[Estimate]) -> bytes:
    """Return the contents of top.csv."""
    rows = (
        [row.epoch, rank, _inert(leader.item), *_numbers(leader)]
        for row in estimates
        for rank, leader in enumerate(row.top, start=1)
    )
    return _csv(["epoch", "rank", "item", "estimate", "low", "high"], rows)


def _numbers(row: Estimate | Leader) -> list[str]:
    return ["" if number is None else f"{number:.12g}" for number in (row.estimate, row.low, row.high)]


def _inert(item: str) -> str:
    """Put an apostrophe before what a spreadsheet would run, and before an apostrophe, so it can be undone."""
    return f"'{item}" if item.startswith(tuple("=+-@'＝＋－＠")) else item


def _csv(header: list[str], rows: Iterable[list[Any]]) -> bytes:
    text = io.StringIO()
    for row in [header, *rows]:
        # A spreadsheet may split on a semicolon or a tab, and begin a new cell in the middle of an item.
        splits = any(isinstance(cell, str) and set(cell) & set(";\t\r") for cell in row)
        csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL if splits else csv.QUOTE_MINIMAL).writerow(row)
    return text.getvalue().encode()


def oracle_records(tallies: Iterable[Tally]) -> Iterator[dict[str, Any]]:
    """Yield a record for each epoch in which reports added to the frequency oracle."""
    for tally in tallies:
        if tally.estimates.total:
            yield {
                "epoch": tally.epoch,
                "values": tally.estimates.values.tolist(),
                "times": tally.estimates.times.tolist(),
            } | ({"strata": tally.turns.strata.tolist()} if tally.turns else {})


def estimates_avro(estimates: Iterable[Estimate], fingerprint: str) -> bytes:
    """Return the contents of estimates.avro."""
    buffer = io.BytesIO()
    write_avro(buffer, "estimate", map(_record, estimates), fingerprint)
    return buffer.getvalue()


def estimate_json(row: Estimate, fingerprint: str) -> bytes:
    """Return a record of estimates.avro as JSON."""
    return json.dumps(stamp(fingerprint) | _record(row)).encode()


def _record(row: Estimate) -> dict[str, Any]:
    return asdict(row) | {"start": start_text(row.start)}


def from_record(record: Any, epochs: Epochs) -> Estimate:
    """Return the row that a record of estimates.avro was made from."""
    row, poll = Estimate(**{field.name: record[field.name] for field in fields(Estimate)}), record["voters_with_budget"]
    top = tuple(Leader(**leader) for leader in record["top"])
    return replace(row, start=epochs.start_of(row.epoch), top=top, voters_with_budget=poll and Share(**poll))


def stamp(fingerprint: str) -> dict[str, Any]:
    """Return the fields that every stored record carries."""
    return {"format_version": FORMAT_VERSION, "fingerprint": fingerprint}


def write_avro(file: IO[bytes], name: SchemaName, records: Iterable[dict[str, Any]], fingerprint: str) -> None:
    """Write records under a published schema. The same records always give the same bytes."""
    own = stamp(fingerprint)
    stamped = (own | record for record in records)
    fastavro.writer(file, avro_schema(name), stamped, codec="deflate", sync_marker=bytes.fromhex(fingerprint))


@cache
def avro_schema(name: str) -> Any:
    """Return the parsed contents of `<name>.avsc`."""
    return fastavro.parse_schema(json.loads((files(__package__) / f"{name}.avsc").read_text("utf-8")))
