import runpy
import sys
from pathlib import Path

import pytest

from support.command import csv_rows

EXAMPLE = Path(__file__).parents[2] / "examples/pipeline/follow.py"


def test_the_streaming_pipeline_sees_the_outage(ldpstream, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["follow.py", "--out", "out"])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    printed, rows = capsys.readouterr().out, csv_rows("out/public/estimates.csv")
    assert "Too late: device 0" in printed
    assert len(printed.splitlines()) == len(rows) + 1 == 13
    assert [float(rows[hour]["estimate"]) for hour in (5, 8)] == pytest.approx([0.05, 0.5], abs=0.15)
