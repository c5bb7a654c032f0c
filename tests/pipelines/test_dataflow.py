"""The jobs build for Dataflow with no service contacted. They were not run there."""

import json
import socket
from dataclasses import replace
from pathlib import Path

import apache_beam as beam
import pytest
import typer

from ldpstream.cli.main import app
from ldpstream.pipelines.close_job import answer_job
from ldpstream.pipelines.cycles import Cycles
from ldpstream.pipelines.ingest_job import ingest_job
from ldpstream.pipelines.launch import beam_options
from ldpstream.pipelines.sources.endpoints import Endpoints
from ldpstream.pipelines.sources.lateness import LatenessPolicy
from ldpstream.pipelines.stream import stream_pipeline
from ldpstream.schemas import parse_study
from ldpstream.storage.keys import GivenKey
from ldpstream.transforms import TrackFrequencies, TrackMean
from ldpstream.transforms.closing.local_refs import LocalRef
from ldpstream.transforms.closing.requests import ShardRequest
from ldpstream.transforms.files.beam_files import fetch_key
from ldpstream.transforms.job import JobSettings
from support import worlds
from support.graphs import unpacked

UNBOUNDED = ("stream", "transform")
FLAGS = [
    "--runner=DataflowRunner",
    "--project=example",
    "--region=europe-west1",
    "--temp_location=gs://example/temp",
    "--sdk_container_image=example/ldpstream-worker",
    "--sdk_location=container",
    "--no_auth",
    "--dry_run=True",
]


@pytest.mark.parametrize("job", ["ingest", "close", "stream", "transform"])
@pytest.mark.parametrize("case", ["tuned", "tuned items"])
def test_the_job_builds_offline_and_holds_no_secret(job, case, tmp_path, key_file, monkeypatch):
    attempts = []
    for name in ("getaddrinfo", "create_connection"):
        monkeypatch.setattr(socket, name, lambda *args, **_: attempts.append(args) or 1 / 0)
    monkeypatch.setattr(socket.socket, "connect", lambda *args: attempts.append(args) or 1 / 0)
    monkeypatch.setattr("apache_beam.io.gcp.gcsio.GcsIO.is_soft_delete_enabled", lambda *_: False)
    Path(settings := tmp_path / "kafka.properties").write_text("sasl.password=hunter2")
    study, out, options = (
        parse_study(worlds.at_the_caps(case)[0]),
        str(tmp_path / "out"),
        beam_options(FLAGS, streaming=job in UNBOUNDED),
    )
    source = Endpoints(kafka_config=str(settings)).source("kafka://127.0.0.1:1/events", out)
    assert source.topic._settings["sasl.password"] == "hunter2"
    cycles = Cycles(JobSettings(study, out, True, 4), source, LatenessPolicy.of(study.epochs, None, "10s"))
    with cycles.folder.opened(study.plan(), GivenKey(str(key_file), False), fetch_key) as state:
        pipeline, store = beam.Pipeline(options=options), cycles.folder.store
        if job == "ingest":
            ingest_job(pipeline, study, ["gs://example/events"], state, store, LocalRef())
        elif job == "close":
            attempt = replace(cycles.job.attempt(state, study.epochs.count), shards=32)
            undecided = tuple(replace(each, is_complete=False) for each in attempt.decisions)
            request = ShardRequest.of(cycles.job, state, replace(attempt, decisions=undecided))
            answer_job(pipeline, request, study.epochs, store)
        elif job == "stream":
            pipeline = stream_pipeline(cycles, 1, options)
    if job == "transform":
        pipeline, track = beam.Pipeline(options=options), TrackFrequencies if "items" in case else TrackMean
        messages = pipeline | beam.io.ReadFromPubSub(
            subscription="projects/example/subscriptions/events", timestamp_attribute="time"
        )
        _ = messages | beam.Map(json.loads) | track(study, out=out, secret_file=key_file, allowed_lateness="10m")
    pipeline.run()
    built = pipeline.runner.job
    contents = unpacked(built.proto_pipeline) + str(built.options.get_all_options()).encode()
    assert out.encode() in contents
    assert not any(secret in contents for secret in (worlds.key(), worlds.key().hex().encode(), b"hunter2"))
    assert ("STREAMING" in built.proto.type_.name) == (job in UNBOUNDED)
    assert built.proto_pipeline.ByteSize() < 10**7
    assert not attempts


def test_the_template_declares_every_flag_of_stream_that_takes_a_value():
    """Dataflow refuses a parameter that a template does not declare."""
    metadata = json.loads((Path(__file__).parents[2] / "deploy/dataflow/metadata.json").read_text())
    stream = typer.main.get_command(app).commands["stream"]
    flags = {each.opts[0][2:] for each in stream.params if each.opts[0].startswith("--") and not each.is_flag}
    assert {each["name"] for each in metadata["parameters"]} == flags | {"study"}
