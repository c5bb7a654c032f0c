import pytest
from hypothesis import settings

from support import worlds
from support.command import Command

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def key_file(tmp_path):
    path = tmp_path / "study.key"
    path.write_bytes(worlds.key())
    return path


@pytest.fixture
def ldpstream(tmp_path, monkeypatch, capsys):
    """The `ldpstream` command, run in this process from an empty folder."""
    monkeypatch.chdir(tmp_path)
    return Command(monkeypatch, capsys)
