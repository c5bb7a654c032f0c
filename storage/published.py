"""Reads what a study published. It needs nothing from `private/`."""

import csv
import io
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import fastavro
import numpy as np

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Counts, Tally, TurnSums
from ldpstream.readers.files.damage import DAMAGE
from ldpstream.schemas.bulletins import BULLETIN_FILE
from ldpstream.schemas.public_study import PUBLIC_STUDY, PublicStudy
from ldpstream.schemas.public_tables import (
    ALERTS,
    ANSWERS,
    CHANGES,
    ESTIMATES_AVRO,
    ORACLES,
    PROVISIONAL,
    as_written,
    with_changes,
)
from ldpstream.schemas.records import FORMAT_VERSION


class Published:
    """An output folder's `public/`, given as itself or as its parent."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        places = [place for place in (Path(folder, "public"), Path(folder)) if (place / PUBLIC_STUDY).is_file()]
        if not places:
            raise InputError(f"{folder} has no public/{PUBLIC_STUDY}. Name the folder that was given as --out.")
        self.folder = places[0]
        with _reading(self.folder / PUBLIC_STUDY) as path:
            stored = path.read_bytes()
            _check_version(json.loads(stored))
            self.public_study = PublicStudy.decode(stored)
        self.estimates = self._rows(self.folder)
        """The records of estimates.avro, each with its `change`, and with quantiles as today's release gives them."""

    @property
    def provisional(self) -> list[dict[str, Any]]:
        """The rows of the epochs that devices may still report on."""
        folder = self.folder / PROVISIONAL
        rows = self._rows(folder) if (folder / ESTIMATES_AVRO).exists() else []
        return [row for row in rows if row["epoch"] > self.closed]

    @property
    def changes_from(self) -> int | None:
        """The first epoch whose answers were tested for changes, or None if no such results are here.

        Before that, a study with metrics or segments listed changes by its estimates, and any other listed none.
        """
        has_list = self.public_study.plan.metrics or (self.folder / CHANGES).exists()
        return self.public_study.changes_from if has_list else None

    @property
    def is_from_devices(self) -> bool:
        """Whether devices randomized the values, and not a gateway."""
        return (self.folder / BULLETIN_FILE).exists()

    @property
    def closed(self) -> int:
        """The last closed epoch."""
        return int(self.estimates[-1]["epoch"]) if self.estimates else 0

    @property
    def metrics(self) -> list[dict[str, Any]]:
        """The terms of each metric."""
        return self.public_study.metrics

    def segments_of(self, metric: int) -> dict[str, list[dict[str, Any]]]:
        """Return one metric's rows by segment, everyone's first."""
        return self._by_segment[metric]

    def tallies(self, metric: int = 0, segment: str = "") -> Iterator[tuple[Tally, bool]]:
        """Yield each epoch's tally, and whether it was an update. A tally whose answers are not here has none."""
        for row in self.segments_of(metric).get(segment, ()):
            record = self._answers.get((metric, segment, row["epoch"]), {})
            counts = Counts(*(np.array(record.get(part, ()), np.int64) for part in ("values", "times")))
            turns = TurnSums(strata=np.array(record["strata"], np.int64)) if "strata" in record else None
            votes = Counts.of_dense([row["votes"] - row["ones"], row["ones"]])
            yield Tally(row["epoch"], row["active"], votes, counts, turns), row["updated"]

    @property
    def alerts(self) -> list[dict[str, str]]:
        """The rows of alerts.csv."""
        with _reading(self.folder / ALERTS) as path:
            lines = csv.DictReader(io.StringIO(path.read_text("utf-8"), newline="")) if path.exists() else ()
            return [{column: as_written(cell) for column, cell in line.items()} for line in lines]

    @cached_property
    def _answers(self) -> dict[tuple[int, str, int], dict[str, Any]]:
        paths = sorted(path for folder in (ORACLES, ANSWERS) for path in self.folder.glob(f"{folder}/*.avro"))
        records = (record for path in paths for record in self._records(path))
        return {(each.get("metric", 0), each.get("segment", ""), each["epoch"]): each for each in records}

    @cached_property
    def _by_segment(self) -> list[dict[str, list[dict[str, Any]]]]:
        found: list[dict[str, list[dict[str, Any]]]] = [{"": []} for _ in self.metrics]
        numbers = {keys["name"]: number for number, keys in enumerate(self.metrics)}
        for row in self.estimates:
            found[numbers.get(row.get("metric", ""), 0)].setdefault(row.get("segment", ""), []).append(row)
        return found

    def _rows(self, folder: Path) -> list[dict[str, Any]]:
        records = list(self._records(folder / ESTIMATES_AVRO))
        for record in records:
            _mark_beyond_edges(record.get("quantiles", []), record.get("bins", []))
        with _reading(folder / CHANGES) as path:
            return with_changes(records, path.read_bytes() if path.exists() else b"")

    def _records(self, path: Path) -> Iterator[dict[str, Any]]:
        with _reading(path), path.open("rb") as file:
            for record in fastavro.reader(file):
                assert isinstance(record, dict)
                _check_version(record)
                if record["fingerprint"] != self.public_study.plan.fingerprint:
                    raise ValueError("it belongs to another study")
                yield record


def _mark_beyond_edges(quantiles: list[dict[str, Any]], bins: list[dict[str, Any]]) -> None:
    """Make infinite each estimate that release 0.2.0 gave as an outer edge, which it did for all that lay beyond."""
    if not bins or bins[0].get("raw") is not None:
        return
    first, last = bins[0]["at_most"], bins[-1]["above"]
    for each in quantiles:
        if each["estimate"] in (first, last):
            # A single edge is both the first and the last, so the share up to it decides.
            is_above = bins[0]["estimate"] < each["quantile"] if first == last else each["estimate"] == last
            each["estimate"] = math.inf if is_above else -math.inf


def _check_version(record: dict[str, Any]) -> None:
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(f"it was written by a later ldpstream (format {record['format_version']}), so upgrade")


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (*DAMAGE, csv.Error, TypeError, AssertionError) as error:
        raise InputError(f"Cannot read {path}: {error}. Copy public/ again, whole.") from None
