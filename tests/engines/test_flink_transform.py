"""The unbounded transform on real Flink, at parallelism 2. Run with `make test-flink`."""

import json
import statistics
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import apache_beam as beam
import pytest
import requests
from apache_beam.io.kafka import ReadFromKafka
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineState

from ldpstream.schemas import parse_study
from support import engines, worlds
from support.command import (
    MessageLog,
    avro_rows,
    closed_epochs,
    protocol_alone,
    published,
    snapshot,
    wait_for,
    write_parquet,
    write_study,
)
from support.streams import assert_follows_a_script, assert_follows_with_empty_shards, noted, track

STREAMING = ["--streaming", "--finish_bundle_before_checkpointing", "--max_bundle_time_mills=50"]
SCRIPTED = [*STREAMING, "--max_bundle_size=1"]


@pytest.mark.parametrize("case", ["tuned", "tuned items"])
def test_a_scripted_stream_and_then_run(case, ldpstream, key_file, flink):
    keys, world, rest = assert_follows_a_script(
        PipelineOptions([*flink.options, *SCRIPTED]), case, key_file, waits=True
    )
    ldpstream("run", write_study(keys), write_parquet(rest, "rest"), "--out", "out")
    assert published() == protocol_alone(keys, world)


def test_empty_shards(ldpstream, key_file, flink):
    assert_follows_with_empty_shards(PipelineOptions([*flink.options, *SCRIPTED]), key_file, waits=True)


@pytest.fixture(scope="module")
def expansion(tmp_path_factory):
    with engines.expansion_service(tmp_path_factory.mktemp("expansion")) as address:
        yield address


@pytest.fixture
def from_kafka(ldpstream, flink, kafka, expansion):
    @contextmanager
    def running(topic, keys, checkpoint_millis, decode=json.loads, **arguments):
        options = PipelineOptions([*flink.options, *STREAMING, f"--checkpointing_interval={checkpoint_millis}"])
        consumer = {"bootstrap.servers": kafka[0], "auto.offset.reset": "earliest"}
        pipeline = beam.Pipeline(options=options)
        records = pipeline | ReadFromKafka(
            consumer, [topic], timestamp_policy="CreateTime", expansion_service=expansion
        )
        track(records | beam.Values() | beam.Map(decode), parse_study(keys), **arguments)
        job = pipeline.run()
        try:
            yield job
        finally:
            if not PipelineState.is_terminal(job.state):
                job.cancel()
                with suppress(RuntimeError):
                    job.wait_until_finish()

    return running


def live_epochs(length, count, start):
    return {"start": datetime.fromtimestamp(start, UTC).isoformat(), "length": f"{length}s", "count": count}


def test_other_rows_after_a_kill_change_nothing_public_and_a_drain_loses_nothing(
    from_kafka, flink, kafka, ldpstream, key_file
):
    """An idle partition's watermark is the clock, so epochs are live here. The noise is fresh."""
    length, count, start, users = 6, 60, int(time.time()) + 20, 300
    keys = worlds.study_keys(epochs=live_epochs(length, count, start), calibration="paper", epsilon=30.0, users=users)
    keys["expect"], flipped, seen = {"events_per_epoch": 1000}, Path("flipped").absolute(), MessageLog()

    def decode(value):
        return json.loads(value) | ({"value": 1} if flipped.exists() else {})

    def send_until(condition):
        while not condition():
            now = time.time()
            assert now < start + length * count
            rows = [json.dumps({"user": n, "time": now, "value": 0, "weight": 200}).encode() for n in range(users)]
            engines.produce(kafka[0], "changed", rows, [int(now * 1000)] * users)
            time.sleep(1)

    engines.produce(kafka[0], "changed", [b'{"user": 0, "time": 0, "value": 0, "weight": 1}'])
    with from_kafka("changed", keys, 20_000, decode, keep_reports=True, shards=3) as job:
        checkpoints, restores = len(flink.checkpoint_sizes()), flink.log.read_text().count("Restoring job")
        send_until(lambda: closed_epochs() and len(flink.checkpoint_sizes()) > checkpoints)
        checkpoints = len(flink.checkpoint_sizes())
        send_until(lambda: len(flink.checkpoint_sizes()) > checkpoints)
        at_checkpoint = closed_epochs()
        send_until(lambda: closed_epochs() >= at_checkpoint + 2)
        flink.kill_a_worker()
        flipped.touch()
        seen.look()
        before, rows_before = snapshot("out/public/reports"), avro_rows("out/public/estimates.avro")
        send_until(lambda: closed_epochs() >= len(rows_before) + 4)
        assert flink.log.read_text().count("Restoring job") > restores

        (running,) = (
            each["id"] for each in requests.get(f"{flink.rest}/jobs").json()["jobs"] if each["status"] == "RUNNING"
        )
        send_until(lambda: 1.5 < time.time() - start - length * closed_epochs() < length - 2)
        open_epoch = closed_epochs() + 1
        requests.post(
            f"{flink.rest}/jobs/{running}/stop",
            json={"drain": True, "targetDirectory": str(Path("savepoint").absolute())},
        ).raise_for_status()
        job.wait_until_finish()
    rows = avro_rows("out/public/estimates.avro")
    assert rows[: len(rows_before)] == rows_before
    assert before.items() <= snapshot("out/public/reports").items()
    assert seen.look() == 2 * sum(row["active"] for row in rows)
    # The replayed rows of the published epochs came again with other values, and were late.
    assert {row["row"]["value"] for row in noted("out-late")} >= {"1"}
    assert {epoch for epoch, _ in noted("out-emitted")} == {f"{row['epoch']:04}" for row in rows}
    assert len(rows) == open_epoch - 1
    one_more = write_parquet(worlds.small().table()[:0], "none")
    ldpstream("run", write_study(keys), one_more, "--out", "out", "--until", open_epoch)
    assert avro_rows("out/public/estimates.avro")[-1]["active"] == users


def test_live_latency_and_the_size_of_checkpoints(from_kafka, flink, kafka, ldpstream):
    length, lateness, count, start = 5, 1, 16, int(time.time()) + 25
    expect = {"changes": 1, "smallest_change": 0.4}
    keys = worlds.study_keys(epochs=live_epochs(length, count, start), epsilon=4.0, users=5000, expect=expect)
    engines.produce(kafka[0], "paced", [b'{"user": 0, "time": 0, "value": 0, "weight": 1}'])
    sizes = []
    with from_kafka("paced", keys, 2500, allowed_lateness=lateness):
        for second in range(start, start + length * count + 3):
            time.sleep(max(0, second + 0.5 - time.time()))
            row = {"time": second, "value": 0.2 if second < start + 4 * length else 0.7, "weight": 100}
            rows = [json.dumps(row | {"user": user}).encode() for user in range(second % 5, 5000, 5)]
            engines.produce(kafka[0], "paced", rows, [second * 1000] * len(rows))
            sizes.append((closed_epochs(), flink.checkpoint_sizes()[-1:]))
        wait_for(lambda: len(noted("out-emitted")) == count)
    emitted = {int(json.loads(path.read_text())[0]): path.stat().st_mtime for path in Path("out-emitted").iterdir()}
    delays = [at - (start + epoch * length + lateness) for epoch, at in emitted.items()]
    early, late = (max(size[0] for closed, size in sizes if closed in epochs) for epochs in ((2, 3, 4), (13, 14, 15)))
    with ldpstream.capsys.disabled():
        print(f"\nFrom close to estimate: median {statistics.median(delays):.1f} s, longest {max(delays):.1f} s")
        print(f"The largest checkpoint after 2 to 4 epochs: {early:,} bytes; after 13 to 15: {late:,}")
    rows = avro_rows("out/public/estimates.avro")
    assert [row["active"] for row in rows] == [5000] * count
    assert rows[4]["updated"]
    assert rows[5]["estimate"] == pytest.approx(0.7, abs=0.1)
    assert late < 1.5 * early
