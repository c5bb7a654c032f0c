"""Real Flink and real Kafka. Run with `make test-flink`."""

import json
import signal
import statistics
import subprocess
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import pytest
from confluent_kafka import Consumer, TopicPartition

from support import metrics, worlds
from support.command import (
    SCRIPT,
    MessageLog,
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
from support.engines import produce

CHECKPOINTS = "--checkpointing_interval=2000"
STREAM = ("stream", "study.toml", "--out", "out", "--keep-reports")


@contextmanager
def running(*words):
    process = subprocess.Popen([SCRIPT, *map(str, words)], stdout=subprocess.DEVNULL)
    try:
        yield process
        assert process.wait(180) == 0
    finally:
        process.kill()


@pytest.mark.parametrize("case", ["tuned", "paper", "tuned items"])
def test_every_way_of_running_publishes_the_same(case, ldpstream, key_file, flink):
    keys, world = worlds.at_the_caps(case)
    table, study = world.table(), write_study(keys)
    for number, days in enumerate([(0, 5.5), (5.5, 99)]):
        drop(between(table, *days), f"in/{number}")
        ldpstream("run", study, f"in/{number}", "--out", "parts", "--key", key_file)
    ldpstream("run", study, "in", "--out", "once", "--key", key_file)
    ldpstream("stream", study, "--source", "in", "--out", "local", "--key", key_file, "--idle", "0s")
    with running(*STREAM, "--source", "in", "--key", key_file, "--idle", "0s", *flink.options, CHECKPOINTS):
        pass
    assert {published(out) for out in ("parts", "once", "local", "out")} == {protocol_alone(keys, world)}


@pytest.mark.parametrize("shards", [4, 17], ids=["in one step", "in stages"])
def test_run_on_flink(shards, ldpstream, key_file, flink):
    keys, world = worlds.at_the_caps("tuned")
    words = ("run", write_study(keys), write_parquet(world.table(), "events"), "--shards", shards)
    with running(*words, "--out", "out", "--key", key_file, *flink.options):
        pass
    assert published() == protocol_alone(keys, world)


def test_adaptive_metrics_and_segments(ldpstream, key_file, flink):
    study = write_study(metrics.keys(epochs={"start": "2026-01-06T00:00:00Z", "length": "1d", "count": 4}))
    drop(metrics.log(), "in/all")
    ldpstream("run", study, "in", "--out", "local", "--key", key_file)
    with running("run", study, "in", "--out", "out", "--key", key_file, "--until", 3, "--shards", 17, *flink.options):
        pass
    with running(*STREAM, "--source", "in", "--key", key_file, "--idle", "0s", *flink.options, CHECKPOINTS):
        pass
    assert published() == published("local")


def test_after_ctrl_c_the_job_closes_nothing_and_frees_the_folder(ldpstream, key_file, flink):
    keys, world = worlds.at_the_caps("tuned")
    table, study = world.table(), write_study(keys)
    drop(between(table, 0, 5.5), "in/0")
    with running(*STREAM, "--source", "in", "--key", key_file, "--idle", "0s", *flink.options, CHECKPOINTS) as stream:
        wait_for(lambda: closed_epochs() == 5, 120)
        stream.send_signal(signal.SIGINT)
    assert [name.partition("-")[0] for _, name in flink.running_jobs()] == ["ldpstream"]
    drop(between(table, 5.5, 99), "in/1")
    time.sleep(15)
    assert closed_epochs() == 5
    ldpstream("run", study, "in", "--out", "out")
    assert published() == protocol_alone(keys, world)


def test_killed_workers_are_restored_from_a_checkpoint(ldpstream, key_file, flink, kafka):
    keys, world = worlds.at_the_caps("paper")
    table, seen = world.table(), MessageLog()
    write_study(keys)
    produce(kafka[0], "killed", messages(between(table, 0, 3.5)))
    source = ("--source", f"kafka://{kafka[1]}/killed", "--kafka-config", kafka[2])
    with running(*STREAM, *source, "--key", key_file, *flink.options, CHECKPOINTS):
        for closed, days, delay in ((3, (3.5, 8.5), 0.6), (8, (8.5, 16), 1.2)):
            wait_for(lambda closed=closed: closed_epochs() >= closed, 120)
            flink.wait_for_checkpoint()
            produce(kafka[0], "killed", messages(between(table, *days).sort_by("time")))
            time.sleep(delay)
            flink.kill_a_worker()
            seen.look()
    assert flink.log.read_text().count("Restoring job") >= 2
    assert published() == protocol_alone(keys, world)
    assert seen.look() == 2 * (world.events > 0).sum()


def test_live_from_kafka_to_kafka(ldpstream, flink, kafka):
    length, lateness, epochs, start = 5, 1, 8, int(time.time()) + 30
    clock = {"start": datetime.fromtimestamp(start, UTC).isoformat(), "length": f"{length}s", "count": epochs}
    write_study(worlds.study_keys(epochs=clock, epsilon=4.0, users=5000, expect={"changes": 1, "smallest_change": 0.4}))
    produce(kafka[0], "live", [b"not an event"])
    produce(kafka[0], "results", [b'{"epoch": 0}'])
    consumer = Consumer({"bootstrap.servers": kafka[0], "group.id": "test"})
    consumer.assign([TopicPartition("results", number, 0) for number in range(3)])
    topics = ("--source", f"kafka://{kafka[0]}/live", "--results", f"kafka://{kafka[0]}/results")
    results, delays = {}, {}
    with running(*STREAM, *topics, "--lateness", f"{lateness}s", *flink.options, CHECKPOINTS):
        for second in range(start, start + length * (epochs + 1)):
            time.sleep(max(0, second + 0.5 - time.time()))
            row = {"time": second, "value": 0.2 if second < start + 4 * length else 0.7, "weight": 100}
            produce(
                kafka[0], "live", [json.dumps(row | {"user": user}).encode() for user in range(second % 5, 5000, 5)]
            )
    while len(results) <= epochs:
        message = consumer.poll(30)
        result = json.loads(message.value())
        results[result["epoch"]] = result
        delays[result["epoch"]] = message.timestamp()[1] / 1000 - (start + result["epoch"] * length + lateness)
    consumer.close()
    del results[0], delays[0]
    median, longest = statistics.median(delays.values()), max(delays.values())
    with ldpstream.capsys.disabled():
        print(f"\nFrom an epoch's close to its estimate in Kafka: median {median:.1f} s, longest {longest:.1f} s")
    assert [results[epoch]["active"] for epoch in sorted(results)] == [5000] * epochs
    assert results[5]["updated"]
    assert results[5]["estimate"] == pytest.approx(0.7, abs=0.1)
    assert Path("out/private/rejected").is_dir()
