"""Runs and loads the scripts in benchmarks/."""

import importlib
import subprocess
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"


def verdict(out, status):
    """Return the targets that a script's last line names, having checked that its exit status agrees."""
    last = out.rstrip().rpartition("\n")[2]
    assert last.startswith("Missed: "), out
    missed = [] if last == "Missed: none" else last.removeprefix("Missed: ").split("; ")
    assert status == (1 if missed else 0)
    return missed


def run_script(script, *arguments):
    """Return what a script printed, and the targets that it missed."""
    done = subprocess.run([sys.executable, BENCHMARKS / script, *arguments], stdout=subprocess.PIPE, text=True)
    return done.stdout, verdict(done.stdout, done.returncode)


def load(name, monkeypatch):
    """Import a script afresh, for a test that replaces a part of it."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    module = importlib.import_module(name)
    del sys.modules[name]
    return module


def table_rows(out):
    """Return the cells of each row of a Markdown table, below its head."""
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in out.splitlines() if line.startswith("|")][2:]
