"""Reads what a study published. It needs nothing from `private/`."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fastavro
import numpy as np

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Counts, Tally, Turns
from ldpstream.readers.event_file import DAMAGE
from ldpstream.schemas.public_study import PUBLIC_STUDY, PublicStudy
from ldpstream.schemas.records import FORMAT_VERSION
from ldpstream.schemas.wire import NOTICE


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
        self.estimates = list(self._records(self.folder / "estimates.avro"))

    @property
    def is_from_devices(self) -> bool:
        """Whether devices randomized the values, and not a gateway."""
        return (self.folder / NOTICE).exists()

    def tallies(self) -> list[Tally]:
        """Return the tally of every closed epoch. Only a study of frequencies publishes its estimate messages."""
        records = {r["epoch"]: r for path in sorted(self.folder.glob("oracles/*.avro")) for r in self._records(path)}
        tallies = []
        for row in self.estimates:
            record = records.get(row["epoch"], {})
            counts = Counts(*(np.array(record.get(part, ()), np.int64) for part in ("values", "times")))
            turns = Turns(strata=np.array(record["strata"], np.int64)) if "strata" in record else None
            if self.public_study.plan.listing and counts.total != row["reports"]:
                raise InputError(f"{self.folder / 'oracles'} lacks epoch {row['epoch']}. Copy public/ whole.")
            votes = Counts.of_dense([row["votes"] - row["ones"], row["ones"]])
            tallies.append(Tally(row["epoch"], row["active"], votes, counts, turns))
        return tallies

    def _records(self, path: Path) -> Iterator[dict[str, Any]]:
        with _reading(path), path.open("rb") as file:
            for record in fastavro.reader(file):
                assert isinstance(record, dict)
                _check_version(record)
                if record["fingerprint"] != self.public_study.plan.fingerprint:
                    raise ValueError("it belongs to another study")
                yield record


def _check_version(record: dict[str, Any]) -> None:
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(f"it was written by a later ldpstream (format {record['format_version']}), so upgrade")


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (*DAMAGE, TypeError, AssertionError) as error:
        raise InputError(f"Cannot read {path}: {error}. Copy public/ again, whole.") from None
