"""Runs the command line, and reads what it wrote."""

import csv
import json
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import fastavro
import pyarrow.parquet as pq
import pytest

from ldpstream.cli.main import main
from ldpstream.schemas import parse_study
from ldpstream.schemas.records import estimates_avro, to_estimates
from support import worlds
from support.worlds import DAY, START

SCRIPT = str(Path(sys.executable).with_name("ldpstream"))


@dataclass
class Result:
    status: int
    out: str
    err: str


@dataclass
class Command:
    monkeypatch: pytest.MonkeyPatch
    capsys: pytest.CaptureFixture

    def __call__(self, *words, status=0):
        self.monkeypatch.setattr(sys, "argv", ["ldpstream", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        result = Result(stop.value.code, *self.capsys.readouterr())
        assert status in (result.status, None), result.err
        return result


def write_study(keys, path="study.toml"):
    Path(path).write_text(worlds.toml(keys))
    return path


def write_parquet(table, path):
    pq.write_table(table, path)
    return path


def csv_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def avro_rows(*paths):
    rows = []
    for path in paths:
        with open(path, "rb") as file:
            rows += fastavro.reader(file)
    return rows


def snapshot(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }


def public_files(out):
    """Return public/, with the tallied answers as records: each closing writes a file of its own."""
    files = {name: content for name, content in snapshot(f"{out}/public").items() if not name.startswith("answers/")}
    answers = avro_rows(*Path(out, "public/answers").glob("*.avro"))
    return files | {"answers": sorted(answers, key=lambda row: (row["epoch"], row.get("metric", 0)))}


def protocol_alone(keys, world):
    study = parse_study(keys)
    rows = to_estimates(study, world.follow(study.plan(), label=study.noise_label)[1])
    return estimates_avro(rows, study)


def published(out="out"):
    return Path(out, "public/estimates.avro").read_bytes()


def between(table, first_day, last_day):
    days = (table["time"].to_numpy() - START) / DAY
    return table.filter((first_day <= days) & (days < last_day))


def messages(table):
    """Return rows as JSON messages."""
    return [json.dumps(row, default=str).encode() for row in table.to_pylist()]


def drop(table, path):
    """Put a file into a watched folder, as if it had been there for a while."""
    Path(path).parent.mkdir(exist_ok=True)
    write_parquet(table, f"{path}.tmp")
    os.utime(f"{path}.tmp", (1e9, 1e9))
    os.rename(f"{path}.tmp", path)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def closed_epochs(out="out"):
    path = Path(out, "public/estimates.csv")
    return len(csv_rows(path)) if path.exists() else 0


class MessageLog:
    """Every message that was ever seen in public. No user may have two for one epoch and kind."""

    def __init__(self):
        self.values = {}

    def look(self):
        rows = avro_rows(*Path("out/public/reports").glob("*.avro"))
        for row in rows:
            assert self.values.setdefault((row["user"], row["epoch"], row["kind"]), row["value"]) == row["value"]
        assert len(rows) == len(self.values)
        return len(rows)
