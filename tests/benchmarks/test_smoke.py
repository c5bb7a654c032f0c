"""Each benchmark, end to end at a tiny size. A time is checked to be printed, and never to be short."""

import functools
import os
import re
import runpy
import subprocess
import sys
import sysconfig
from pathlib import Path

import pyarrow as pa
import pytest

from support.benchmarks import BENCHMARKS, load, run_script, table_rows, verdict
from support.command import write_parquet, write_study

SIGNALS = ["database-cpu", "machine-temperature", "request-latency", "server-cpu", "taxi-demand", "traffic-speed"]
WORKLOADS = ["sharp", "incidents", "twice-the-changes", "small", "drift", "sparse", "churn", "churn, five horizons"]
PURE_LDP = """
class HadamardMechClient:
    def __init__(self, epsilon, size, t): pass
    def privatise(self, item): return item

class HadamardMechServer(HadamardMechClient):
    def aggregate_all(self, answers): pass
    def estimate_all(self, items, suppress_warnings): pass
"""


def numbers(pattern, out):
    return [float(found.replace(",", "")) for found in re.findall(pattern, out)]


def run_main(script, capsys):
    with pytest.raises(SystemExit) as stop:
        script.main()
    out = capsys.readouterr().out
    return out, verdict(out, stop.value.code)


def test_accuracy(tmp_path):
    for name in SIGNALS:
        (tmp_path / f"{name}.csv").write_text("rate\n" + "0.2\n" * 6 + "0.5\n" * 6)
    keys = {"name": "mobility", "epsilon": 4.0, "users": 300, "epochs": {"rounds": 1, "count": 3}}
    write_study(keys | {"statistic": {"kind": "rate"}}, tmp_path / "mobility.toml")
    rows = [{"user": f"u{n}", "round": day, "value": n % 3 == 0} for day in (1, 2, 3) for n in range(300)]
    write_parquet(pa.Table.from_pylist(rows), tmp_path / "mobility.parquet")

    out, missed = run_script("accuracy.py", tmp_path, "--smoke", "--chart", tmp_path / "chart.png")
    errors = {row[0]: float(row[1].partition(" / ")[0]) for row in table_rows(out)}
    assert list(errors) == [*SIGNALS, "mobility", *WORKLOADS]
    assert all(0 < error < 0.3 for error in errors.values())
    assert "The six signals' median ratio" in out
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    # A hundredth of the users cannot meet the target, so the verdict must give the table's figure.
    named = numbers(r"sharp: mean error is (\S+) \(target ≤ 0.0075\)", "; ".join(missed))
    assert named == [pytest.approx(errors["sharp"], abs=1e-4)]


def test_private_filter():
    rows = table_rows(run_script("private_filter.py", "--smoke")[0])
    assert [row[0] for row in rows] == ["a rate of 5%", "a rate of 30%", "a mean", "a distribution", "frequencies"]
    assert all(float(row[1].partition(" / ")[0]) > 0 for row in rows)


def test_small_team():
    out, _ = run_script("small_team.py", "--smoke", "--daily", "2000", "--epsilon", "4", "--kind", "2%", "bins")
    assert len(table_rows(out)) == 2 * 2 * 4
    assert numbers(r"still: (\d+) of 4 studies list a change", out) == [0]


def test_periods(tmp_path):
    for name in SIGNALS:
        (tmp_path / f"{name}.csv").write_text("rate\n" + "0.2\n" * 6 + "0.5\n" * 6)
    keys = {"name": "mobility", "epsilon": 4.0, "users": 300, "epochs": {"rounds": 1, "count": 3}}
    write_study(keys | {"statistic": {"kind": "rate"}}, tmp_path / "mobility.toml")
    out, _ = run_script("periods.py", tmp_path, "--smoke", "--seeds", "1")
    assert [row[0] for row in table_rows(out)] == ["2,000 a day", "ε = 1", "30%", "still"]
    assert len(numbers(r"in hindsight the error is (\S+) times", out)) == len(SIGNALS)


def test_incidents():
    out, _ = run_script("incidents.py", "--smoke")
    assert numbers(r"of (\d+) steps are listed", out) == [6, 12]


def test_detection():
    rows = table_rows(run_script("detection.py", "--smoke")[0])
    assert [row[1] for row in rows] == ["no", "yes"]
    assert all(1 <= int(days) < 30 for row in rows for days in row[2:])


def test_forecasts():
    out, _ = run_script("forecasts.py", "--smoke")
    least, most = map(float, re.search(r"forecast / error: least (\S+), .* most (\S+)", out).groups())
    assert 0.2 < least <= most < 5


def test_footprint():
    command = [sys.executable, BENCHMARKS / "footprint.py", "--smoke"]
    sizes = numbers(r": (\S+) bytes", subprocess.check_output(command, text=True))
    assert len(sizes) == 5
    assert all(size > 16 for size in sizes)  # each holds at least an id's 16 random bytes, or a whole tally


def test_metrics():
    out, _ = run_script("metrics.py", "--smoke")
    assert len(re.findall(r"for M = 2, 4, 10: \[ *(?:\d+\.\d* *){3}\]", out)) == 2
    assert [share > 50 for share in numbers(r"(\S+)%", out)] == [True, True]
    assert len(numbers(r"two segment columns: (\S+) times", out)) == 1


def test_frequency_accuracy():
    out, missed = run_script("frequency_accuracy.py", "--smoke")
    assert numbers(r"(\S+) × optimized unary encoding", out) == pytest.approx([1] * 4, abs=0.25)
    assert not any("unary" in target or "answer" in target for target in missed)
    assert len(numbers(r"(\d) of 3 on time", out)) == 2
    assert len(numbers(r"none invented in (\d) runs of 1", out)) == 1


def test_frequency_speed(tmp_path, monkeypatch):
    """pure-ldp needs an environment of its own. Its two classes are stood in for, and both scripts run."""
    package = tmp_path / "pure_ldp/frequency_oracles"
    package.mkdir(parents=True)
    (package / "hadamard_mechanism.py").write_text(PURE_LDP)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    out, _ = run_script("frequency_speed.py", sys.executable, "--smoke")
    assert re.findall(r"(\w+): \S+ ms against", out) == ["randomize", "aggregate", "query"] * 2


@pytest.mark.parametrize("calibration", ["adaptive", "paper"])
def test_collector_speed(calibration):
    """The script itself stops at any report that the collector does not accept."""
    out, _ = run_script("collector_speed.py", calibration, "--smoke")
    assert out.startswith(f"{calibration}: empty route")
    assert len(numbers(r"([\d,]+)(?: reports)?/s", out)) == 3


def test_devices():
    out, _ = run_script("devices.py", "--smoke")
    assert out.startswith("10 devices, 3 epochs")
    assert numbers(r'counted": ([\d.]+)', out) == [1, 1]


def test_client_size(monkeypatch, capsys):
    """With no registry: the client is built and installed alone, and borrows its dependencies from this environment.

    A source file stands for the JavaScript bundle, which only Node can build.
    """
    script = load("client_size", monkeypatch)

    def install(python):
        (packages,) = python.parents[1].glob("lib/*/site-packages")
        offline = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--target", packages]
        subprocess.run([sys.executable, "-m", "pip", "install", *offline, script.CLIENTS / "python"], check=True)
        (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    monkeypatch.setattr(script, "install", install)
    monkeypatch.setattr(script.venv, "create", lambda folder, with_pip: script.venv.EnvBuilder().create(folder))
    monkeypatch.setattr(script, "BUNDLE", script.CLIENTS / "js/src/plan.ts")
    out, missed = run_main(script, capsys)
    assert re.match(r"Python: adds \d MB, and imports in \S+ s. JavaScript: [1-9]\.\d KB", out)
    assert all("seconds to import" in target for target in missed)


def test_speed(ldpstream, monkeypatch, capsys):
    """Every row, on files of 600 events. `ldpstream run` is called in this process, so that Beam is imported once."""
    script, printed, runs = load("speed", monkeypatch), [], set()
    in_a_process = functools.cache(script.cost_of)

    def cost_of(program, *words):
        if "dicts" in words:
            monkeypatch.setattr(sys, "argv", list(map(str, words)))
            return runpy.run_path(words[0], run_name="__main__") and in_a_process(sys.executable, "-c", "pass")
        if program != script.COMMAND:
            return in_a_process(program, *words)
        if (without_folder := words[:-1]) not in runs:  # at this size, many rows ask for the same run
            runs.add(without_folder)
            printed.append(capsys.readouterr().out)
            ldpstream(*words)
            assert Path(words[-1], "public/estimates.csv").exists()
        return in_a_process(sys.executable, "-c", "pass")

    def shrunk(make):
        return lambda folder, events, users, epochs, *rest: make(folder, 600, 100, min(2, epochs), *rest)

    tiny = {
        "MANY_FILES": 3,
        "events_file": shrunk(script.events_file),
        "study_file": shrunk(script.study_file),
        "cost_of": cost_of,
    }
    for name, value in (tiny | {"FOLDER": Path.cwd(), "REPEATS": 1, "EARLY_DAY": 3, "LATE_DAY": 4}).items():
        monkeypatch.setattr(script, name, value)
    monkeypatch.setattr(sys, "argv", ["speed.py"])
    last_part, _ = run_main(script, capsys)
    rows = table_rows("".join(printed) + last_part)
    assert len(rows) == 23
    assert all(re.fullmatch(r"\d+\.\d+ (s|GB)", row[1]) for row in rows)


def test_focus():
    out, _ = run_script("focus.py", "--smoke")
    assert len(numbers(r"coverage (\S+)% inside", out)) == 4
    assert 0.005 < numbers(r"standard error is (\S+)", out)[0] < 0.02


def test_unlinked():
    out, _ = run_script("unlinked.py", "--smoke")
    coarse, exact = numbers(r"(\d+\.\d+)% (?:of devices|if pasts)", out)
    assert coarse < exact
