import time
from datetime import timedelta
from pathlib import Path

import grpc
import pytest

from ldpstream.pipelines.sources import pubsub_puller
from ldpstream.pipelines.sources.endpoints import Endpoints
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.inputs import Cursor
from ldpstream.storage.tables.store import Store
from support import subscription, worlds
from support.command import between, messages, protocol_alone, published, wait_for, write_study

KEYS, SMALL = worlds.study_keys(4), worlds.small()
URI = "pubsub://projects/p/subscriptions/s"
STREAM = ("stream", "study.toml", "--out", "out", "--idle", "0s", "--source", URI)
EARLY, LATE = (messages(between(SMALL.table(), *days)) for days in ((0, 1.5), (1.5, 4)))


@pytest.fixture
def pubsub(ldpstream, monkeypatch):
    write_study(KEYS)
    with subscription.serving() as (it, address):
        monkeypatch.setenv("PUBSUB_EMULATOR_HOST", address)
        yield it


@pytest.fixture
def reader(pubsub):
    """Yield what starts a source, and returns it with a function that reads once."""
    ingester = Ingester(
        Summarizer(worlds.study(4), timedelta()), LocalFiles(), Store(LocalFiles(), "work", ""), 0, [], []
    )
    started = []

    def start(uri=URI):
        started.append(source := Endpoints().source(uri, "out"))
        return source, lambda: source.read("s", Cursor(), ingester)

    yield start
    for source in started:
        source.close()


def test_redeliveries_count_once(ldpstream, key_file, pubsub):
    command = (*STREAM, "--results", "pubsub://projects/p/topics/t")
    pubsub.send(EARLY + EARLY[:50])
    ldpstream(*command, "--key", key_file, "--until", 1)
    pubsub.send(EARLY + LATE)
    assert "late" not in ldpstream(*command).out.replace("lateness", "")
    assert published() == protocol_alone(KEYS, SMALL)
    assert not pubsub.messages
    assert [record["epoch"] for record in pubsub.results] == [1, 2, 3, 4]
    assert pubsub.most_pulls > 4


@pytest.mark.parametrize("fault", ["503", "silence", "killed reader"])
def test_no_epoch_closes_while_its_messages_wait(ldpstream, key_file, pubsub, monkeypatch, fault):
    monkeypatch.setattr(pubsub_puller, "_PULL_TIMEOUT", 1)
    pubsub.deadline, end = 4 if fault == "killed reader" else 2, time.time() + 4

    def fail(context):
        if pubsub.deliveries >= len(LATE) and time.time() < end:
            time.sleep(1.5 if fault == "silence" else 0)
            context.abort(grpc.StatusCode.UNAVAILABLE, "try again")

    if fault != "killed reader":
        pubsub.before_pull = fail
    pubsub.send(LATE)
    pubsub.send(EARLY, hidden_for=4)
    assert "must first answer pulls" in ldpstream(*STREAM, "--key", key_file).err
    assert published() == protocol_alone(KEYS, SMALL)


def test_what_is_held_is_extended_and_given_back_at_a_stop(pubsub, reader):
    pubsub.deadline = 2
    pubsub.send(EARLY[:9])
    source, read = reader()
    wait_for(lambda: read().receipts)
    time.sleep(3)
    assert (pubsub.deliveries, pubsub.visible) == (9, [])
    source.close()
    assert len(pubsub.visible) == 9 or pubsub.deliveries > 9


def test_after_a_crash_an_unknown_deadline_is_taken_to_be_the_longest(pubsub, reader):
    pubsub.may_ask = False
    source, read = reader()
    assert "for 10 s" in read().problem
    assert Path("out/private/pulling").exists()
    source.close()
    source, read = reader()
    assert "for 600 s" in read().problem
    source.close()
    source, read = reader(f"{URI}?ack_deadline=1")
    wait_for(lambda: read().caught_up)
    source.close()
    assert not Path("out/private/pulling").exists()
