"""The records that are published, and their Avro and CSV forms."""

import csv
import io
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import IO, Any, Literal

import fastavro

from ldpstream.protocol.readings import Reading, Status
from ldpstream.schemas.study import Study

FORMAT_VERSION = 1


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


def to_estimate(study: Study, reading: Reading) -> Estimate:
    """Put a reading into the study's units, and clip it to the study's range."""
    lowest, highest = study.statistic.bounds
    estimate = low = high = unbiased = None
    if level := reading.level:
        estimate, low, high = (
            lowest + min(1.0, max(0.0, share)) * (highest - lowest) for share in (level.estimate, level.low, level.high)
        )
        if level.unbiased is not None:
            unbiased = lowest + level.unbiased * (highest - lowest)
    start = study.epochs.start_of(reading.epoch)
    return Estimate(reading.epoch, start, estimate, low, high, reading.updated, reading.status, unbiased)


def start_text(start: datetime | int) -> str:
    """Return an epoch's start as ISO 8601 in UTC, or as a round's number."""
    return start.isoformat().replace("+00:00", "Z") if isinstance(start, datetime) else str(start)


def estimates_csv(estimates: Iterable[Estimate]) -> bytes:
    """Return the contents of estimates.csv."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["epoch", "start", "estimate", "low", "high", "updated", "status"])
    for row in estimates:
        numbers = ("" if number is None else f"{number:.12g}" for number in (row.estimate, row.low, row.high))
        writer.writerow([row.epoch, start_text(row.start), *numbers, str(row.updated).lower(), row.status])
    return text.getvalue().encode()


def estimates_avro(estimates: Iterable[Estimate], fingerprint: str) -> bytes:
    """Return the contents of estimates.avro."""
    buffer = io.BytesIO()
    records = (asdict(row) | {"start": start_text(row.start)} for row in estimates)
    write_avro(buffer, "estimate", records, fingerprint)
    return buffer.getvalue()


def stamp(fingerprint: str) -> dict[str, Any]:
    """Return the fields that every stored record carries."""
    return {"format_version": FORMAT_VERSION, "fingerprint": fingerprint}


def write_avro(
    file: IO[bytes], name: Literal["estimate", "report"], records: Iterable[dict[str, Any]], fingerprint: str
) -> None:
    """Write records under a published schema. The same records always give the same bytes."""
    fields = stamp(fingerprint)
    stamped = (fields | record for record in records)
    fastavro.writer(file, avro_schema(name), stamped, codec="deflate", sync_marker=bytes.fromhex(fingerprint))


@cache
def avro_schema(name: str) -> Any:
    """Return the parsed contents of `<name>.avsc`."""
    return fastavro.parse_schema(json.loads((files(__package__) / f"{name}.avsc").read_text("utf-8")))
