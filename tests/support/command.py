"""Runs the command line, and reads what it wrote."""

import csv
import sys
from dataclasses import dataclass
from pathlib import Path

import fastavro
import pyarrow.parquet as pq
import pytest

from ldpstream.cli.main import main
from support import worlds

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
        assert result.status == status, result.err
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
