"""A checksum that was begun early is the one that a plain reading gives."""

import hashlib
import os
from pathlib import Path

import pytest

from ldpstream.readers import early_checksums
from ldpstream.readers.early_checksums import hashed_early, hashing_early
from ldpstream.readers.summaries import Summarizer
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.inputs import InputRecord
from support import worlds
from support.command import wait_for

BLOCK, ROW = 100, b"a,2026-01-01T00:00:00Z,1\n"


@pytest.fixture(autouse=True)
def small_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(early_checksums, "_BLOCK", BLOCK)


def hashed(name, content):
    (path := Path(name).absolute()).parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    with hashing_early(["missing", ".", "gs://bucket/events", name]):
        wait_for(lambda: str(path) in early_checksums._hashed)
        wait_for(lambda: len(early_checksums._hashed[str(path)].checksums) == len(content) // BLOCK)
    return str(path)


def survey(path, earlier_sizes=()):
    earlier = [InputRecord("earlier", size=size) for size in earlier_sizes]
    return Ingester(Summarizer(worlds.study(4)), LocalFiles(), None, 0, [], earlier).survey(path)[0]


@pytest.mark.parametrize("earlier_sizes", [(), (50,), (200,), (250, 700), (5000,)])
def test_a_file_and_its_beginnings_have_their_plain_checksums(earlier_sizes):
    content = b"user,time,value\n" + ROW * 40
    source = survey(hashed("events.csv", content), earlier_sizes)
    assert (source.size, source.sha256) == (len(content), hashlib.sha256(content).hexdigest())
    assert source.grown_from == [hashlib.sha256(content[:size]).hexdigest() for size in earlier_sizes if size < 5000]


def test_what_a_path_adds_to_the_rows_stays_in_the_checksum():
    content = b"user,time,weight\n" + ROW * 40
    path = hashed("value=1/events.csv", content)
    early = survey(path).sha256
    early_checksums._hashed.clear()
    assert early == survey(path).sha256 != hashlib.sha256(content).hexdigest()


def test_only_a_file_that_has_not_changed_since_is_taken_as_hashed():
    assert hashed_early(hashed("same", b"a" * 350), 10**6)[0] == 300
    Path(path := hashed("changed", b"a" * 350)).write_bytes(b"b" * 350)
    os.utime(path, (1e9, 1e9))
    assert hashed_early(path, 10**6) is None
