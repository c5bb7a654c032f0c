import copy
import time
from datetime import UTC, datetime, timedelta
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


def reader(uri=URI):
    """Return a function that reads once, each time with another copy of one source, as if in another process."""
    summarizer, files = Summarizer(worlds.study(4), timedelta()), LocalFiles()
    ingester, source = Ingester(summarizer, files, Store(files, "work", ""), 0, [], []), Endpoints().source(uri, "out")
    return source, lambda: copy.copy(source).read("s", Cursor(), ingester)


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


def test_a_read_waits_for_its_last_pull_and_extends_what_it_holds(pubsub):
    pubsub.deadline, slow = 2, iter([3])
    pubsub.before_pull = lambda _: time.sleep(next(slow, 0))
    pubsub.send(EARLY[:9])
    assert len(reader()[1]().receipts) == 1 + 9
    assert (pubsub.deliveries, pubsub.visible, pubsub.pulls) == (9, [], 0)


def test_readers_that_take_turns_catch_up_but_not_while_one_has_messages_that_were_not_kept(pubsub):
    source, read = reader()
    wait_for(lambda: read().caught_up)
    assert all(read().caught_up for _ in range(5))
    pubsub.send(EARLY[:280], published=datetime.now(UTC))
    assert len(read().receipts) == 1 + 280  # and then the work moves, before they are committed
    while not (again := read()).receipts:
        assert "pulled and not kept" in again.problem
        assert not again.caught_up
    assert len(again.receipts) == 1 + 280
    source.acknowledge(again.receipts)
    wait_for(lambda: read().caught_up)
    assert (pubsub.messages, list(Path("out/private/holds").iterdir())) == ({}, [])


def test_a_clock_that_jumps_ahead_lifts_no_hold(pubsub, monkeypatch):
    pubsub.deadline, read, real = 300, reader()[1], time.time
    pubsub.send(EARLY[:9], hidden_for=9999)
    assert not read().caught_up
    monkeypatch.setattr(time, "time", lambda: real() + 3600)
    assert not read().caught_up


def test_where_messages_may_be_hidden_an_unknown_deadline_is_taken_to_be_the_longest(pubsub):
    pubsub.may_ask = False
    assert "for 10 s" in reader()[1]().problem
    assert "for 1 s" in reader(f"{URI}?ack_deadline=1")[1]().problem
    pubsub.send(EARLY[:9])
    assert reader()[1]().receipts
    assert "for 600 s" in reader()[1]().problem
