"""What goes wrong with a topic, on the real broker. Run with `make test-kafka`."""

import re
import secrets
import subprocess
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AclBinding, AdminClient, NewTopic

from ldpstream.devices import Client
from ldpstream.devices.collector.server import local_store
from support import worlds
from support.benchmarks import run_script, table_rows
from support.collectors import Clock, call, collector
from support.command import (
    SCRIPT,
    avro_rows,
    between,
    closed_epochs,
    csv_rows,
    messages,
    protocol_alone,
    published,
    wait_for,
    write_study,
)
from support.engines import free_port, produce
from support.fleet import DEVICES, STUDY, follow, forwarding

KEYS, SMALL = worlds.study_keys(4), worlds.small()
EARLY, LATE = (messages(between(SMALL.table(), *days)) for days in ((0, 1.5), (1.5, 4)))


class Events:
    def __init__(self, address, key_file):
        self.address, self.name, self.key_file = address, secrets.token_hex(4), key_file
        self.admin = AdminClient({"bootstrap.servers": address})
        self.create()

    def create(self):
        self.admin.create_topics([NewTopic(self.name, 3)])[self.name].result()
        wait_for(lambda: self.name in self.admin.list_topics().topics)

    def send(self, values):
        produce(self.address, self.name, values)

    def stream(self, query=""):
        source = f"kafka://{self.address}/{self.name}{query}"
        return "stream", "study.toml", "--out", "out", "--idle", "0s", "--key", str(self.key_file), "--source", source


@pytest.fixture(scope="module", autouse=True)
def no_right_to_any_group(broker):
    rule = AclBinding("GROUP", "*", "LITERAL", "User:*", "*", "ALL", "DENY")
    admin = AdminClient({"bootstrap.servers": broker[0]})
    admin.create_acls([rule])[rule].result()


@pytest.fixture
def events(ldpstream, kafka, key_file):
    write_study(KEYS)
    return Events(kafka[0], key_file)


def test_a_recreated_topic_stops_the_stream_and_is_then_read_from_its_start(ldpstream, events):
    events.send(EARLY)
    ldpstream(*events.stream(), "--until", 1)
    events.admin.delete_topics([events.name])[events.name].result()
    events.create()
    events.send(LATE)
    error = ldpstream(*events.stream(), status=2).err
    assert "made anew" in error
    assert closed_epochs() == 1
    assert "made anew" in ldpstream(*events.stream(re.search(r"\?accept_loss_until=\d+", error)[0])).err
    assert published() == protocol_alone(KEYS, SMALL)


def test_only_the_uri_can_accept_what_retention_dropped(ldpstream, events):
    events.send(EARLY)
    ldpstream(*events.stream(), "--until", 1)
    events.send(LATE[:30] + LATE)
    (deleted,) = events.admin.delete_records([TopicPartition(events.name, 0, len(EARLY) // 3 + 5)]).values()
    deleted.result()
    Path("shared.properties").write_text("auto.offset.reset=earliest\n")
    for query in ("", "?auto.offset.reset=latest", "?auto.offset.reset=error", "?accept_loss_until=1700000000"):
        assert "are gone" in ldpstream(*events.stream(query), "--kafka-config", "shared.properties", status=2).err
    assert closed_epochs() == 1
    assert "are gone" in ldpstream(*events.stream("?auto.offset.reset=earliest")).err
    assert closed_epochs() == 4


def test_an_open_transaction_is_not_silence(events):
    events.send(EARLY[:300] + LATE)
    producer = Producer({"bootstrap.servers": events.address, "transactional.id": events.name})
    producer.init_transactions(60)
    producer.begin_transaction()
    for value in EARLY[300:]:
        producer.produce(events.name, value, partition=0)
    producer.flush()
    with open("log", "w") as log, subprocess.Popen([SCRIPT, *events.stream()], stdout=log, stderr=log) as process:
        try:
            wait_for(lambda: "transaction that is still open" in Path("log").read_text())
            assert closed_epochs() == 0
            producer.commit_transaction(60)
            assert process.wait(60) == 0
        finally:
            process.kill()
    assert published() == protocol_alone(KEYS, SMALL)


def test_a_shared_settings_file_moves_no_host_and_lets_no_aborted_message_in(ldpstream, events):
    producer = Producer({"bootstrap.servers": events.address, "transactional.id": events.name})
    producer.init_transactions(60)
    producer.begin_transaction()
    for value in EARLY:
        producer.produce(events.name, value.replace(b'"user": "', b'"user": "aborted'), partition=0)
    producer.flush()
    producer.abort_transaction(60)
    events.send(EARLY + LATE)
    Path("shared.properties").write_text(
        f"bootstrap.servers=127.0.0.1:{free_port()}\nisolation.level=read_uncommitted\n"
    )
    said = ldpstream(*events.stream(), "--kafka-config", "shared.properties").err
    assert published() == protocol_alone(KEYS, SMALL)
    assert "bootstrap.servers=127.0.0.1" in said


def test_a_registry_that_is_down_in_the_middle_of_a_read_leaves_the_other_partitions_readable(events):
    events.send([b"\0\0\0\0\7\2a"] * 60_000)
    command = [SCRIPT, *events.stream(), "--schema-registry", f"http://127.0.0.1:{free_port()}"]
    with open("log", "w") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:  # problems are told only once a cycle has been through every partition
            wait_for(lambda: "Cannot get schema 7" in Path("log").read_text())
        finally:
            process.kill()
    assert closed_epochs() == 0


def test_two_collectors_and_tally_equal_one_collector(events):
    uri = f"kafka://{events.address}/{events.name}"
    clock = Clock(0.05)
    with collector(local_store(STUDY, Path("alone"), None, True, clock, 1), clock, "alone") as url:
        alone = follow(clock, [url], "alone")
    clock = Clock(0.05)
    with forwarding(STUDY, uri, "out", clock, grace=1) as urls:
        assert follow(clock, urls, "out") == alone
    ours, theirs = (avro_rows(*Path(out, "public/reports").iterdir()) for out in ("out", "alone"))
    assert len(ours) > DEVICES / 2
    assert sorted(map(str, ours)) == sorted(map(str, theirs))
    assert csv_rows("out/public/alerts.csv") == csv_rows("alone/public/alerts.csv")


@pytest.mark.parametrize("calibration", ["adaptive", "tuned"])
def test_the_commands_lose_no_device_when_tally_is_killed(events, calibration, webhook):
    start, seconds = int(time.time()) + 25, 10
    epochs = {"start": datetime.fromtimestamp(start, UTC).isoformat(), "length": f"{seconds}s", "count": 1}
    alerts = [{"above": 0.2, "webhook": "HOOK"}]
    write_study(worlds.study_keys(calibration=calibration, epsilon=6.0, users=40, epochs=epochs, alerts=alerts))
    uri = f"kafka://{events.address}/{events.name}"
    tally = [SCRIPT, "tally", "study.toml", "--source", uri, "--out", "out"]
    serve = [SCRIPT, "serve", "study.toml", "--forward", uri, "--out", "out", "--port", "0"]
    with ExitStack() as stack:

        def started(command, **keys):
            process = stack.enter_context(subprocess.Popen(command, text=True, **keys))
            stack.callback(process.kill)
            return process

        first = started(tally)
        wait_for(Path("out/public/bulletin.json").exists)
        urls = [
            re.search(r"http://[\d.:]+\d", started(serve, stdout=subprocess.PIPE).stdout.readline())[0] for _ in "ab"
        ]
        clients = [stack.enter_context(Client("study.toml", f"devices/{n}", urls[n % 2])) for n in range(40)]
        wait_for(lambda: time.time() > start)
        for client in clients:
            client.record(True)
        wait_for(lambda: time.time() > start + seconds)
        if calibration == "adaptive":  # until then, what a device sends is only a promise
            wait_for(lambda: all(call(f"{url}/v2/bulletin")[1]["open"] for url in urls))
        for client in clients:
            wait_for(lambda client=client: client.sync() == "sent")
        first.kill()
        first.wait()
        assert started(tally).wait(120) == 0
    (row,) = avro_rows("out/public/estimates.avro")
    assert row["active"] == 40
    assert row["estimate"] > 0.8
    assert [alert["state"] for post in webhook.posts for alert in post["alerts"]] == ["firing"]


def test_the_benchmark_runs():
    rows = table_rows("|\n|\n" + run_script("kafka_speed.py", "--smoke")[0])
    assert [row[0].split()[1] for row in rows] == ["JSON", "Avro"]
