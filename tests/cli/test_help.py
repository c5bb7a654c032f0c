import re
import shlex
import subprocess
import sys
from importlib.metadata import version

import pytest
from typer.main import get_command

from ldpstream.cli.main import app
from support.command import SCRIPT

COMMANDS = get_command(app).commands


@pytest.fixture(autouse=True)
def _eighty_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def test_every_summary_is_whole_and_on_one_line(ldpstream):
    lines = ldpstream("--help").out.splitlines()
    listed = dict(found.groups() for line in lines if (found := re.fullmatch(r"  ([a-z]+)  +(.*)", line)))
    assert listed == {name: command.help.partition("\n\n")[0] for name, command in COMMANDS.items()}
    assert all(re.search(r"\w\.$", summary) for summary in listed.values())
    assert any(line.startswith("  --version ") for line in lines)
    assert list(listed)[:3] == ["demo", "init", "check"]
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_explains_each_parameter_and_has_an_example_that_parses(ldpstream, name):
    command, page = COMMANDS[name], ldpstream(name, "--help").out
    assert [parameter.name for parameter in command.params if not parameter.help] == []
    assert max(map(len, page.splitlines())) <= 80
    assert not re.search(r"\b(panel|center|odometer|updates?|cohort|reserve|anchor|bulletin)\b", page)
    examples = re.findall(rf"^    ldpstream {name} (.*)", page, re.MULTILINE)
    assert examples
    flags = {flag for parameter in command.params for flag in parameter.opts}
    for example in examples:
        command.make_context(name, shlex.split(example))
        assert set(re.findall(r"--[a-z-]+", example)) <= flags


def test_the_version_is_the_packages_and_neither_it_nor_help_imports_anything_heavy():
    for words, expected in ((["--version"], f"ldpstream {version('ldpstream')}\n"), (["run", "--help"], "Usage:")):
        command = [sys.executable, "-X", "importtime", SCRIPT, *words]
        result = subprocess.run(command, capture_output=True, text=True, check=True)
        assert result.stdout.startswith(expected)
        imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
        assert "typer" in imported
        assert not imported & {"apache_beam", "numpy", "pydantic"}
