"""`ldpstream stream` in one process."""

import errno
import io
import json
import pickle
import signal
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import fastavro
import pyarrow as pa
import pytest
from confluent_kafka import Consumer, TopicPartition

from ldpstream.pipelines import cycles
from ldpstream.pipelines.sources.endpoints import Endpoints
from ldpstream.pipelines.sources.registry import Registry
from ldpstream.protocol.errors import Unreachable
from ldpstream.schemas.records import avro_schema
from ldpstream.transforms.files.beam_files import BeamFiles
from support import worlds
from support.certificates import self_signed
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


def test_a_fault_of_transport_is_not_remembered_against_a_file(ldpstream, key_file, monkeypatch):
    write_study(KEYS)
    drop(SMALL.table(), "in/1")
    opened, faults = BeamFiles.open, iter([False, True, True, False, False, True])

    def faulty(files, path):
        if path.endswith("in/1") and next(faults, False):
            raise OSError(errno.EIO, "Connection reset")
        return opened(files, path)

    monkeypatch.setattr(BeamFiles, "open", faulty)
    said = ldpstream(*STREAM, "--source", "in", "--key", key_file).err
    assert ("Connection reset" in said, "Repair" in said) == (True, False)
    assert published() == protocol_alone(KEYS, SMALL)


@pytest.fixture
def registry(request, tmp_path):
    """Schema 7 is open to all. 5 (a record) and 6 (an array) refer to it, and need the login me:pass:word.

    Given "tls", it has a certificate of its own, and asks for the client's.
    """
    event = (Path(__file__).parents[2] / "schemas/event.avsc").read_text()
    name = avro_schema("event")["name"]
    references = [{"name": name, "subject": "a/event", "version": 2}]
    wrapped = {"type": "record", "name": "Wrapped", "fields": [{"name": "event", "type": name}]}
    answers = {
        "/schemas/ids/7": {"schema": event},
        "/subjects/a%2Fevent/versions/2": {"schema": event},
        "/schemas/ids/5": {"schema": json.dumps(wrapped), "references": references},
        "/schemas/ids/6": {"schema": json.dumps({"type": "array", "items": name}), "references": references},
    }

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            is_allowed = self.path == "/schemas/ids/7" or self.headers["Authorization"] == "Basic bWU6cGFzczp3b3Jk"
            self.send_response(404 if self.path not in answers else 200 if is_allowed else 401)
            self.end_headers()
            self.wfile.write(json.dumps(answers.get(self.path, {"error_code": 40403})).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        if has_tls := hasattr(request, "param"):
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self_signed(tmp_path, "client")[0])
            context.load_cert_chain(*self_signed(tmp_path, "registry"))
            context.verify_mode, server.socket = ssl.CERT_REQUIRED, context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever).start()
        yield f"{'https' if has_tls else 'http'}://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("registry", ["tls"], indirect=True)
def test_a_registrys_tls_settings_are_followed(ldpstream, registry):
    with pytest.raises(Unreachable, match=r"TLS failed\. Put schema\.registry\.ssl\.ca\.location"):
        Registry(registry, None)(7)
    files = {"ca": "registry.crt", "certificate": "client.crt", "key": "client.key"}
    Path("settings").write_text("".join(f"schema.registry.ssl.{key}.location={path}\n" for key, path in files.items()))
    assert Registry(registry, "settings")(7)["name"] == avro_schema("event")["name"]
    Path("client.key").unlink()
    with pytest.raises(Unreachable, match="Cannot use the files"):
        Registry(registry, "settings")(7)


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


def test_a_registry_follows_references_and_its_password_stays_out_of_the_job_graph(registry, kafka):
    (row,) = avro(SMALL.table()[:1])
    uri, user = f"kafka://{kafka.address}/events", SMALL.table()["user"][0].as_py()
    with pytest.raises(Unreachable, match=r"HTTP 401\. Put basic\.auth\.user\.info"):
        Endpoints(schema_registry=registry).source(uri, "out").decoder.registry(5)
    Path("kafka.properties").write_text("basic.auth.user.info=me:pass:word\n")
    source = Endpoints("kafka.properties", schema_registry=registry).source(uri, "out")
    nested = worlds.study(input={key: f"event.{key}" for key in ("user", "time", "value")})
    assert source.decoder.chunk([b"\0\0\0\0\5" + row], nested).table[0].to_pylist() == [user]
    assert source.decoder.chunk([b"\0\0\0\0\6\2" + row + b"\0"], worlds.study()).table[0].to_pylist() == [user]
    kafka([row])
    assert source.partitions()
    assert b"pass:word" not in pickle.dumps(source)


def test_kafka_settings_are_passed_through(ldpstream, kafka):
    Path("kafka.properties").write_text("# a comment\nsecurity.protocol = SASL_SSL\nsasl.mechanism=NONESUCH\n")
    source = ("--source", f"kafka://{kafka.address}/events")
    assert "NONESUCH" in ldpstream(*STREAM, *source, "--kafka-config", "kafka.properties", status=2).err
    assert "ssl.nonesuch" in ldpstream(*STREAM, source[0], source[1] + "?ssl.nonesuch=1", status=2).err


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
