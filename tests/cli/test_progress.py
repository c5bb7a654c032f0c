import contextlib
import json
import os
import pty
import subprocess
import sys

import pyarrow as pa

from ldpstream.analysis.planning.inspection import inspect
from ldpstream.pipelines.batch import Request, run_batch
from ldpstream.pipelines.launch import beam_options
from ldpstream.schemas import parse_study
from ldpstream.storage.files import LocalFiles
from support import worlds
from support.command import between, write_parquet, write_study

WORK = """
from ldpstream.cli import terminal
from ldpstream.cli.progress_bar import progress_bar
from ldpstream.pipelines.progress import Progress

with progress_bar("Starting") as progress:
    progress(Progress("[red]Reading\\x07", 1, 4))
    print("result")
    terminal.warn("Mind.")
    progress(Progress("Counting"))
"""


def test_a_terminal_gets_the_bar_on_stderr_with_a_stage_as_plain_text():
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
    with subprocess.Popen([sys.executable, "-c", WORK], stdout=subprocess.PIPE, stderr=theirs, env=environment) as work:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError), open(ours, "rb", buffering=0) as screen:  # Linux ends a pty with an error
            while more := screen.read(4096):
                shown += more
        assert work.stdout.read() == b"result\n"
    assert work.returncode == 0
    before, _, after = shown.decode().partition("Counting")
    assert all(part in before for part in ("Starting", "[red]Reading\\x07", "25%", "Warning: Mind."))
    assert ("0:00:" in after, "%" in after, "\x07" in before) == (True, False, False)


def test_a_log_gets_no_progress_even_with_forced_colour(ldpstream, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    result = ldpstream("simulate", write_study(worlds.study_keys()), "--seeds", 1, "--json")
    assert json.loads(result.out)["trials"] == 1
    assert ("not private" in result.err, "trial" in result.err, "Preparing" in result.err) == (True, False, False)


def test_check_counts_its_way_through_the_bytes_of_distinct_files(tmp_path):
    days = {"a": "2024-01-01", "copy": "2024-01-01", "b": "2024-01-02"}
    tables = {name: pa.table({"user": ["u"], "time": [day], "value": [1]}) for name, day in days.items()}
    paths, told = [str(write_parquet(table, tmp_path / name)) for name, table in tables.items()], []
    inspect(worlds.study(input={}), LocalFiles(), paths, told.append)
    first, _, second = map(os.path.getsize, paths)
    reading = [(each.done, each.total) for each in told if "so far" in each.stage]
    assert reading == [(0, first + second), (first, first + second)]


def test_run_counts_its_way_through_parts_epochs_and_shards(ldpstream):
    table, told = worlds.small().table(), []
    paths = [str(write_parquet(between(table, first, first + 2), f"from-{first}")) for first in (0, 2)]
    study = parse_study(worlds.adaptive_keys(4))
    run_batch(Request(study, paths, "out", beam_options([]), until=4, shards=3), told.append, lambda *_: None)
    furthest = {each.stage: (each.done, each.total) for each in sorted(told, key=lambda each: each.done)}
    assert (furthest["Reading 2 files"], furthest["Adding noise"]) == ((2, 2), (3, 3))
    assert furthest["Looking for changes"] in [(1, 4), (2, 4), (3, 4)]
