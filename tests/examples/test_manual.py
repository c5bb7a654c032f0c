"""Runs the commands and the code that the README and the manual show."""

import re
import runpy
import shlex
import subprocess
from pathlib import Path

import pytest
from typer.main import get_command

from ldpstream.cli.main import app
from ldpstream.schemas.study_file import _sections
from support import worlds
from support.command import csv_rows, write_parquet, write_study
from support.worlds import ItemWorld

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*/README.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run_commands(ldpstream, page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("ldpstream ")]
    return [ldpstream(*shlex.split(line, comments=True)[1:]) for line in lines]


def test_the_readme(ldpstream, tmp_path):
    Path("events").mkdir()
    runpy.run_path(str(ROOT / "examples/flights/compare.py"))["extract_flights"](tmp_path / "events")
    Path("study.toml").write_text(blocks("README.md", "toml")[0], encoding="utf-8")
    assert len(run_commands(ldpstream, "README.md")) >= 4
    assert len(csv_rows("out/public/estimates.csv")) == 13
    assert Path("out/public/report.html").exists()


def test_the_page_on_frequencies(ldpstream, capsys):
    Path("events").mkdir()
    Path("items.txt").write_text("/checkout\n/search\n")
    write_parquet(ItemWorld.draw([[0.7, 0.3]] * 3, ["/checkout", "/search"], 500).table(), "events/a.parquet")
    keys = {key: value for key, value in worlds.study_keys(3).items() if key != "statistic"}
    Path("study.toml").write_text(worlds.toml(keys) + blocks("docs/frequencies.md", "toml")[0])
    assert '"/search"' in run_commands(ldpstream, "docs/frequencies.md")[-1].out
    exec(blocks("docs/frequencies.md", "python")[0], {})
    assert capsys.readouterr().out.count("[") == 3


def test_the_code_for_a_pipeline_and_for_a_device(ldpstream, capsys):
    write_study(worlds.study_keys(4))
    write_parquet(worlds.small().table(), "events.parquet")
    exec(blocks("docs/pipelines.md", "python")[0], {})
    assert capsys.readouterr().out.count("Estimate(") == 4
    ldpstream("compile", "study.toml")
    exec(blocks("docs/devices.md", "python")[0], application := {})
    application["on_session_end"](True)
    application["client"].close()
    assert Path("ldpstream.sqlite").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_make_targets_exist(page):
    text = page.read_text(encoding="utf-8")
    assert text.startswith("# ")
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for target in set(re.findall(r"(?:`|^)make ([a-z-]+)", text, re.MULTILINE)):
        assert subprocess.run(["make", "--dry-run", target], cwd=ROOT, capture_output=True).returncode == 0, target


def test_every_key_and_command_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [
        key for keys in _sections().values() for key in keys if f"`{key}`" not in manual and f"`[{key}]`" not in manual
    ] == []
    assert [name for name in get_command(app).commands if f"ldpstream {name}" not in manual] == []
