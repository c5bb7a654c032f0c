"""Runs the commands and the code that the README and the manual show."""

import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

from ldpstream.cli.main import app
from ldpstream.schemas.study_file import _sections
from support import worlds
from support.command import csv_rows, write_parquet, write_study
from support.worlds import ItemWorld

ROOT = Path(__file__).resolve().parents[2]
PAGES = [
    page
    for pattern in ("README.md", "docs/*.md", "examples/*/README.md", "benchmarks/README.md")
    for page in sorted(ROOT.glob(pattern))
]
BLOCK = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return [body for its_language, body in BLOCK.findall(text_of(page)) if its_language == language]


def run_commands(ldpstream, block):
    lines = [line for line in block.splitlines() if line.startswith("ldpstream ")]
    return [ldpstream(*shlex.split(line, comments=True)[1:]) for line in lines]


def links(page):
    """Yield the file and the anchor of each link."""
    for link in re.findall(r"\]\(([^)]+)\)", BLOCK.sub("", text_of(page))):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """Return the anchors that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def without_noise(output):
    """Leave out the layout, and what the tutorial says will differ from run to run."""
    return re.sub(r"\d+\.\d%|everyone|version=4.1.0", "?", " ".join(output.split()))


def settings(study_text):
    tables = tomllib.loads(study_text)
    nested = [table for table in tables.values() if isinstance(table, dict)]
    return {key: value for table in [tables, *nested] for key, value in table.items() if value not in nested}


def test_the_tutorial(ldpstream, monkeypatch, key_file):
    page = "docs/tutorial.md"
    setup, *commands = blocks(page, "sh")
    (python, script, *arguments), (cd, folder) = map(shlex.split, setup.splitlines())
    assert (python, cd) == ("python", "cd")
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(str(ROOT / script), run_name="__main__")
    monkeypatch.chdir(folder)
    assert Path("week-1.csv").read_text().startswith(blocks(page, "csv")[0])

    (edited,) = blocks(page, "toml")
    for command, shown in zip(commands, blocks(page, "text"), strict=True):
        # A fixed key, so that the test cannot fail by chance.
        (result,) = run_commands(ldpstream, command.replace("--out out", f"--out out --key {key_file}"))
        for line in set(shown.splitlines()) - {"..."}:
            assert without_noise(line) in without_noise(result.out)
        if command.startswith("ldpstream init"):
            draft = settings(Path("study.toml").read_text(encoding="utf-8"))
            marked = re.findall(r"^(\w+) = .*# edit:", edited, re.MULTILINE)
            assert [key for key, value in settings(edited).items() if draft.get(key) != value] == marked
            Path("study.toml").write_text(edited, encoding="utf-8")

    changes = [(row["start"][:10], row["segment"]) for row in csv_rows("out/public/changes.csv")]
    assert changes == [("2025-03-12", ""), ("2025-03-12", "version=4.1.0")]
    assert "12 Mar 2025" in Path("out/public/report.html").read_text(encoding="utf-8")


def test_the_readme(ldpstream):
    Path("events").mkdir()
    rows = (f"d{n},2025-01-0{day},{'view' if n % 9 else 'crash'}\n" for day in (1, 2, 3) for n in range(300))
    Path("events/a.csv").write_text("device,time,event\n" + "".join(rows))
    _make, draft, rest = blocks("README.md", "sh")
    assert len(run_commands(ldpstream, draft)) == 1
    Path("study.toml").write_text(blocks("README.md", "toml")[0], encoding="utf-8")
    assert len(run_commands(ldpstream, rest)) == len(rest.splitlines())
    assert len(csv_rows("out/public/estimates.csv")) == 2
    assert Path("out/public/report.html").exists()


def test_the_example_of_nested_input(ldpstream):
    Path("events.json").write_text(blocks("docs/input.md", "json")[0])
    study = 'name = "nested"\nepsilon = 1.0\ncalibration = "adaptive"\nstatistic = { kind = "rate" }\n'
    study += 'epochs = { start = 2026-01-01, length = "1d", count = 2 }\n'
    Path("study.toml").write_text(study + blocks("docs/input.md", "toml")[1])
    assert "Rows within the study: 1," in ldpstream("check", "study.toml", "events.json").out


def test_the_page_on_frequencies(ldpstream, capsys):
    Path("events").mkdir()
    Path("items.txt").write_text("/checkout\n/search\n")
    write_parquet(ItemWorld.draw([[0.7, 0.3]] * 3, ["/checkout", "/search"], 500).table(), "events/a.parquet")
    keys = {key: value for key, value in worlds.study_keys(3).items() if key != "statistic"}
    Path("study.toml").write_text(worlds.toml(keys) + blocks("docs/frequencies.md", "toml")[0])
    assert '"/search"' in run_commands(ldpstream, blocks("docs/frequencies.md", "sh")[0])[-1].out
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
def test_links_anchors_and_make_targets_exist(page):
    text = text_of(page)
    assert text.startswith("# ")
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path), path
    for target in set(re.findall(r"(?:`|^)make ([a-z-]+)", text, re.MULTILINE)):
        assert subprocess.run(["make", "--dry-run", target], cwd=ROOT, capture_output=True).returncode == 0, target


def test_the_readme_lists_every_page():
    assert set(ROOT.glob("docs/*.md")) <= {path for path, _ in links(ROOT / "README.md")}


def test_every_key_and_command_is_in_the_manual():
    manual = "".join(map(text_of, PAGES))
    assert [
        key for keys in _sections().values() for key in keys if f"`{key}`" not in manual and f"`[{key}]`" not in manual
    ] == []
    assert [name for name in get_command(app).commands if f"ldpstream {name}" not in manual] == []
