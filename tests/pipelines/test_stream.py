"""`ldpstream stream` in one process."""

import io
import json
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import fastavro
import grpc
import pyarrow as pa
import pytest
from confluent_kafka import Consumer, TopicPartition
from google.pubsub_v1 import types

from ldpstream.pipelines import cycles
from ldpstream.schemas.records import avro_schema
from support import worlds
from support.command import (
    SCRIPT,
    between,
    closed_epochs,
    drop,
    messages,
    protocol_alone,
    published,
    wait_for,
    write_parquet,
    write_study,
)

KEYS, SMALL = worlds.study_keys(4), worlds.small()
STREAM = ("stream", "study.toml", "--out", "out", "--idle", "0s")


@pytest.fixture(autouse=True)
def _study(ldpstream):
    write_study(KEYS)


@pytest.mark.parametrize("case", ["tuned", "tuned items"])
def test_a_stream_goes_on_from_a_run(ldpstream, key_file, case):
    keys, world = worlds.at_the_caps(case)
    table = world.table()
    ldpstream("run", write_study(keys), write_parquet(between(table, 0, 7.5), "a"), "--out", "out", "--key", key_file)
    drop(between(table, 20, 99), "in/1")
    drop(between(table, 7.5, 20), "in/2")
    assert "Epoch 8: " in ldpstream(*STREAM, "--source", "in").out
    assert published() == protocol_alone(keys, world)


def test_odd_folder_names_and_a_small_odd_file_stop_nothing(ldpstream, key_file):
    table = SMALL.table()
    drop(between(table, 0, 1.5), "in[1]/a")
    ldpstream("run", "study.toml", "in[1]", "--out", "out", "--key", key_file)
    drop(between(table, 1.5, 4), "in[1]/b")
    for name, value in (("c", 2.0), ("d", None)):
        drop(between(table, 0, 1)[:1].set_column(2, "value", pa.array([value], pa.float64())), f"in[1]/{name}")
    ldpstream(*STREAM, "--source", "in[1]")
    assert published() == protocol_alone(KEYS, SMALL)


def test_a_broken_file_holds_epochs_open_and_ctrl_c_loses_nothing(ldpstream, key_file):
    table = SMALL.table()
    drop(between(table, 0, 1.5), "in/1")
    with open("log", "w") as log:
        process = subprocess.Popen([SCRIPT, *STREAM, "--source", "in", "--key", key_file], stdout=log, stderr=log)
    try:
        wait_for(lambda: closed_epochs() == 1)
        Path("in/2").write_bytes(Path("in/1").read_bytes()[:-9])
        drop(between(table, 2, 4), "in/3")
        wait_for(lambda: "in/2" in Path("log").read_text())
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
    finally:
        process.kill()
    assert closed_epochs() == 1
    drop(between(table, 1.5, 2), "in/2")
    ldpstream(*STREAM, "--source", Path("in").absolute().as_uri())
    assert published() == protocol_alone(KEYS, SMALL)


@pytest.fixture
def registry():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            known = self.path == "/schemas/ids/7"
            self.send_response(200 if known else 404)
            self.end_headers()
            schema = (Path(__file__).parents[2] / "schemas/event.avsc").read_text()
            self.wfile.write(json.dumps({"schema": schema} if known else {"error_code": 40403}).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def avro(table, frame=b""):
    for row in table.set_column(1, "time", table["time"].cast(pa.timestamp("us", "UTC"))).to_pylist():
        buffer = io.BytesIO()
        fastavro.schemaless_writer(buffer, avro_schema("event"), row)
        yield frame + buffer.getvalue()


def test_kafka_in_every_encoding_with_a_restart_and_results(ldpstream, key_file, kafka, registry, monkeypatch):
    monkeypatch.setattr(cycles, "_MOST_SMALL_INPUTS", 1)
    early, late = between(SMALL.table(), 0, 2.5), between(SMALL.table(), 2.5, 4)
    junk = [b"\xff\xfe", b"", b"[1]", b"\0\0\0\0\x09unknown schema"]
    kafka([*messages(early[:300]), *junk, *avro(early[300:600]), *avro(early[600:], b"\0\0\0\0\7")])
    place = f"kafka://{kafka.address}"
    command = (*STREAM, "--source", f"{place}/events", "--results", f"{place}/results", "--schema-registry", registry)
    assert "4 malformed" in ldpstream(*command, "--key", key_file, "--until", 2).out
    kafka(messages(late))
    ldpstream(*command)
    assert published() == protocol_alone(KEYS, SMALL)

    consumer = Consumer({"bootstrap.servers": kafka.address, "group.id": "test"})
    consumer.assign([TopicPartition("results", number, 0) for number in range(4)])
    assert sorted(json.loads(message.value())["epoch"] for message in consumer.consume(4, 20)) == [1, 2, 3, 4]
    consumer.close()


def test_kafka_settings_are_passed_through(ldpstream, kafka):
    Path("kafka.properties").write_text("# a comment\nsecurity.protocol = SASL_SSL\nsasl.mechanism=NONESUCH\n")
    source = ("--source", f"kafka://{kafka.address}/events")
    assert "NONESUCH" in ldpstream(*STREAM, *source, "--kafka-config", "kafka.properties", status=2).err
    assert "ssl.nonesuch" in ldpstream(*STREAM, source[0], source[1] + "?ssl.nonesuch=1", status=2).err


@pytest.fixture
def pubsub(monkeypatch):
    """A stand-in for the service, on loopback, that hands out every message twice."""
    waiting, acknowledged, results = [], set(), []

    def pull(request, context):
        batch, waiting[:] = waiting[:500], waiting[500:]
        return types.PullResponse(received_messages=batch)

    def acknowledge(request, context):
        assert Path("out/private/state.json").read_text().count("pubsub:")
        acknowledged.update(request.ack_ids)
        return types.PullResponse()

    def publish(request, context):
        results.extend(json.loads(message.data) for message in request.messages)
        return types.PublishResponse(message_ids=["x"] * len(request.messages))

    def service(name, **methods):
        handlers = {
            method: grpc.unary_unary_rpc_method_handler(
                answer, getattr(types, f"{method}Request").deserialize, lambda reply: type(reply).serialize(reply)
            )
            for method, answer in methods.items()
        }
        return grpc.method_handlers_generic_handler(f"google.pubsub.v1.{name}", handlers)

    handlers = [service("Subscriber", Pull=pull, Acknowledge=acknowledge), service("Publisher", Publish=publish)]
    server = grpc.server(ThreadPoolExecutor(2), handlers)
    monkeypatch.setenv("PUBSUB_EMULATOR_HOST", f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}")
    server.start()

    def send(values, attempt):
        for value in values:
            message = {"data": value, "message_id": str(hash(value)), "publish_time": datetime(2024, 1, 1, tzinfo=UTC)}
            waiting.append(types.ReceivedMessage(ack_id=f"{attempt}/{hash(value)}", message=message))

    send.acknowledged, send.results = acknowledged, results
    yield send
    server.stop(0)


def test_pubsub_redeliveries_count_once(ldpstream, key_file, pubsub):
    early, late = (messages(between(SMALL.table(), *days)) for days in ((0, 1.5), (1.5, 4)))
    command = (*STREAM, "--source", "pubsub://projects/p/subscriptions/s", "--results", "pubsub://projects/p/topics/t")
    pubsub(early, 1)
    pubsub(early[:50], 2)
    ldpstream(*command, "--key", key_file, "--until", 1)
    pubsub(early + late, 3)
    assert "late" not in ldpstream(*command).out.replace("lateness", "")
    assert published() == protocol_alone(KEYS, SMALL)
    assert len(pubsub.acknowledged) == 2 * len(early) + 50 + len(late)
    assert [record["epoch"] for record in pubsub.results] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--source", "absent"], "not a folder"),
        (["--source", "."], "lies within"),
        (["--source", "kafka://nothing"], "kafka://HOST:PORT/TOPIC"),
        (["--source", "pubsub://projects/p/topics/t"], "subscriptions/NAME"),
        (["--source", "*.csv", "--lateness", "soon"], "such as 10m"),
        (["--source", "*.csv", "--latenes=5m"], "Did you mean '--lateness'"),
        (["--source", "*.csv", "--detach"], "needs a cluster"),
    ],
)
def test_mistakes(ldpstream, words, message):
    assert message in ldpstream(*STREAM, *words, status=2).err
    assert not Path("out").exists()
