"""How a benchmark says which targets it missed."""

import math
import shlex

import pytest

from support.benchmarks import BENCHMARKS, load, run_script, verdict


@pytest.mark.parametrize(
    ("measured", "relation", "is_met"),
    [
        *[(1, "≤", True), (2, "≤", True), (3, "≤", False), (math.nan, "≤", False)],
        *[(1, "<", True), (2, "<", False)],
        *[(1, "≥", False), (2, "≥", True), (3, "≥", True), (math.nan, "≥", False)],
    ],
)
def test_a_script_ends_by_naming_what_it_missed(monkeypatch, capsys, measured, relation, is_met):
    targets = load("targets", monkeypatch)
    with pytest.raises(SystemExit) as stop:
        targets.finish([targets.Target("width", 0, "≤", 1), targets.Target("error", measured, relation, 2)])
    expected = [] if is_met else [f"error is {measured} (target {relation} 2)"]
    assert verdict(capsys.readouterr().out, stop.value.code) == expected


@pytest.fixture
def scripts(tmp_path):
    """A script that is judged by whether its argument is at most 1, and one that crashes."""
    judged, crashing = tmp_path / "judged.py", tmp_path / "crashing.py"
    judged.write_text(
        f"import sys; sys.path.append({str(BENCHMARKS)!r})\n"
        "from targets import Target, finish\n"
        "print('measured', sys.argv[1])\n"
        "finish([Target('error', float(sys.argv[1]), '≤', 1)])\n",
        encoding="utf-8",
    )
    crashing.write_text("raise SystemExit(3)")
    return shlex.quote(str(judged)), crashing


def test_scripts_that_meet_their_targets_end_in_one_verdict(scripts):
    out, missed = run_script("targets.py", f"{scripts[0]} 0.5", f"{scripts[0]} 1")
    assert missed == []
    assert [line for line in out.splitlines() if line] == ["measured 0.5", "measured 1", "Missed: none"]


def test_every_script_runs_whatever_became_of_the_earlier_ones(scripts):
    judged, crashing = scripts
    _, missed = run_script("targets.py", f"{judged} 1.5", shlex.quote(str(crashing)), f"{judged} 2", f"{judged} 0")
    assert missed == ["error is 1.5 (target ≤ 1)", f"{crashing} failed with exit status 3", "error is 2 (target ≤ 1)"]
