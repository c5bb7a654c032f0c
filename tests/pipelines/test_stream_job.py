"""The unbounded job on Beam's streaming direct runner, with heartbeats from a TestStream."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream

from ldpstream.pipelines.cycles import Cycles
from ldpstream.pipelines.sources.base import ReadResult
from ldpstream.pipelines.sources.lateness import LatenessPolicy
from ldpstream.pipelines.stream_job import FollowStream
from ldpstream.protocol.errors import InputError
from ldpstream.readers.messages import Decoder
from ldpstream.schemas import parse_study
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.folder import CANCELLED, PULSE
from ldpstream.storage.keys import GivenKey
from ldpstream.storage.steps import skip_earlier_steps
from ldpstream.transforms.files.beam_files import fetch_key
from ldpstream.transforms.job import JobSettings
from support import worlds
from support.command import avro_rows, between, closed_epochs, messages, protocol_alone, published
from support.worlds import World

ORIGIN, DAY, HOUR = 1_704_067_200, 86_400, 3600
GAUGES = ("closed_epochs", "updates_left", "lag_seconds")


@dataclass
class Log:
    """A topic with two partitions, each a file of lines."""

    folder: Path

    def partitions(self):
        return ["a", "b"]

    def append(self, partition, lines):
        with open(self.folder / partition, "ab") as file:
            file.writelines(line + b"\n" for line in lines)

    def read(self, partition, cursor, ingester):
        if (self.folder / "gone").exists():
            raise InputError("Messages are gone.")
        path = self.folder / partition
        lines = path.read_bytes().splitlines() if path.exists() else []
        new = lines[cursor.position :]
        chunk = Decoder("null").chunk(new, ingester.summarizer.study)
        return ReadResult(partition, len(lines), True, [ingester.take_chunk(partition, chunk)] if new else [])


@pytest.fixture
def play(tmp_path, key_file, monkeypatch):
    """Run a script of (seconds into the study, rows by partition). Return the closed epochs seen at each step."""
    monkeypatch.chdir(tmp_path)

    def run(keys, script, launched=0, turns=3, cancelled_at=None):
        study, log, out = parse_study(keys), Log(tmp_path), str(tmp_path / "out")
        policy = LatenessPolicy(timedelta(hours=2), timedelta(hours=1), ORIGIN + launched)
        cycles = Cycles(JobSettings(study, out, shards=2), log, policy)
        with cycles.folder.opened(study.plan(), GivenKey(str(key_file), True), fetch_key) as state:
            skip_earlier_steps(cycles.folder, launch := cycles.folder.commit(state).runs)
        stream = Stream()
        for step, (seconds, rows) in enumerate(script):
            for partition, table in rows.items():
                (tmp_path / f"{step}-{partition}").write_bytes(b"\n".join(messages(table)))
            stream.advance_watermark_to(ORIGIN + seconds)
            for turn in range(turns):
                stream.add_elements([(step, turn, ORIGIN + seconds + 6 * turn)])
        stream.advance_watermark_to_infinity()  # as a drain does

        def deliver(step, turn, now):
            if (step, turn) == (cancelled_at, 0):
                Path(out, CANCELLED).write_text(str(launch))
                Path(out, PULSE).write_text("0")
            if turn == 0:
                (tmp_path / f"seen-{step}").write_text(str(closed_epochs(out)))
                for path in tmp_path.glob(f"{step}-*"):
                    log.append(path.name[-1], path.read_bytes().splitlines())
            return float(now)

        pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"]))
        _ = pipeline | stream | beam.MapTuple(deliver) | FollowStream(cycles, launch)
        result = pipeline.run()
        result.wait_until_finish()
        assert {gauge.key.metric.name for gauge in result.metrics().query()["gauges"]} == {*GAUGES}
        run.gauges = lambda seconds: [cycles.gauges(cycles.folder.state(), ORIGIN + seconds)[name] for name in GAUGES]
        return [int((tmp_path / f"seen-{step}").read_text()) for step in range(1, len(script))] + [closed_epochs(out)]

    return run


def test_rows_within_the_lateness_count_and_later_ones_are_kept_aside(play):
    keys, world = worlds.study_keys(4), worlds.small()
    table = world.table()
    first, straggler = between(table, 0, 1), between(table, 0, 1)[:1].set_column(0, "user", [["straggler"]])
    script = [
        (DAY - 60, {"a": first[100:]}),
        (DAY + HOUR, {"a": between(table, 1, 1 + 1 / 24), "b": first[:100]}),
        (1.5 * DAY, {"a": between(table, 1 + 1 / 24, 1.5)}),
        (1.6 * DAY, {"b": straggler}),
        (3.5 * DAY, {"a": between(table, 1.5, 3.5)}),
    ]
    assert play(keys, script) == [0, 0, 1, 1, 3]
    assert avro_rows("out/public/estimates.avro") == protocol_rows(keys, world)[:3]
    (late,) = Path("out/private/rejected").iterdir()
    assert '"reason": "late"' in late.read_text()
    assert "straggler" in late.read_text()


def test_silence_closes_empty_epochs_and_a_drain_closes_no_partial_one(play):
    table = worlds.small().table()
    script = [(DAY - 1, {"a": between(table, 0, 1)}), (DAY + HOUR, {}), (1.5 * DAY, {}), (3.5 * DAY, {})]
    assert play(worlds.study_keys(4), [*script, (3.6 * DAY, {"b": between(table, 3, 3.6)})]) == [0, 0, 1, 3, 3]
    assert [row["status"] for row in avro_rows("out/public/estimates.avro")] == ["ok", "no-data", "no-data"]
    assert play.gauges(4 * DAY + 3 * HOUR) == [3, worlds.study(4).plan().updates - 1, HOUR]


def test_silence_does_not_close_epochs_that_await_a_backfill(play):
    script = [(2.6 * DAY, {}), (3.5 * DAY, {}), (3.6 * DAY, {"a": between(worlds.small().table(), 0, 3.5)})]
    assert play(worlds.study_keys(4), script, launched=2.5 * DAY) == [0, 0, 3]


def test_a_watermark_that_jumps_100_epochs(play):
    keys = worlds.study_keys(102, epsilon=8.0, users=300, expect={"changes": 2, "smallest_change": 0.5})
    world = World.draw([0.1] * 40 + [0.9] * 40 + [0.1] * 22, 300)
    table = world.table()
    backlog = between(table, 1, 102)
    script = [(DAY, {"a": between(table, 0, 1)}), (103 * DAY, {"a": backlog[:9000], "b": backlog[9000:]})]
    assert play(keys, [*script, (103 * DAY + 2 * HOUR, {})], turns=4) == [0, 101, 102]
    assert published() == protocol_alone(keys, world)


def test_a_clock_years_ahead_and_a_slow_partition_close_nothing(play):
    table = World.draw([0.3] * 800, 100, active=[[1]] * 4 + [[0]] * 795 + [[0.02]], seed=1).table()
    assert len(between(table, 799, 800)) > 0
    script = [
        (900 * DAY, {"a": between(table, 0, 0.5), "b": between(table, 799, 800)}),
        (900 * DAY + 60, {"b": between(table, 2, 4)}),
        (900 * DAY + 120, {"a": between(table, 0.5, 2)}),
        (901 * DAY, {}),
        (902 * DAY, {}),
    ]
    assert play(worlds.study_keys(800), script, launched=900 * DAY) == [0, 0, 1, 3, 3]


def test_after_silence_a_partition_that_is_read_a_moment_early_is_waited_for(ldpstream, tmp_path):
    study, log, table = worlds.study(9), Log(tmp_path), World.draw([0.3] * 4, 100).table()
    start = ORIGIN + 9 * DAY
    cycles = Cycles(
        JobSettings(study, str(tmp_path / "out")), log, LatenessPolicy(timedelta(), timedelta(seconds=10), start)
    )
    complete = []
    with cycles.folder.opened(study.plan(), None, fetch_key) as state:
        for seconds, partition, days in ((0, "a", (0, 0.5)), (60, "a", (1, 4)), (61, "b", (0.5, 1)), (80, "a", (0, 0))):
            log.append(partition, messages(between(table, *days)))
            state, through = cycles.absorb(state, list(map(cycles.read, cycles.requests(state))), start + seconds)
            complete.append(through)
    assert complete == [0, 0, 0, 3]


def protocol_rows(keys, world):
    Path("expected.avro").write_bytes(protocol_alone(keys, world))
    return avro_rows("expected.avro")


def test_a_source_that_cannot_go_on_is_reported_and_closes_nothing(play, ldpstream):
    Path("gone").touch()
    play(worlds.study_keys(4), [(3 * DAY, {"a": worlds.small().table()})])
    assert closed_epochs() == 0
    assert "Messages are gone." in ldpstream("status", "out", "--check", status=1).err


@pytest.mark.parametrize("seconds_later", [6, DAY])
def test_a_job_that_outlives_its_cancel_does_no_more_and_the_next_goes_on(seconds_later, play):
    keys, table = worlds.study_keys(4), worlds.small().table()
    first = [(1.5 * DAY, {"a": between(table, 0, 1.5)}), (2.5 * DAY, {}), (3.5 * DAY, {})]
    rest = (3.5 * DAY + seconds_later, {"a": between(table, 1.5, 3.5)})
    closed = play(keys, [*first, rest, (9 * DAY, {})], turns=1, cancelled_at=3)
    assert closed[2:] == [closed[2]] * 3
    assert Path("out", PULSE).read_text() == "0"
    assert play(keys, [(9 * DAY, {}), (10 * DAY, {})])[-1] == 4


def test_an_idle_job_is_quiet(play, monkeypatch):
    """Sixty seconds of heartbeats, five to a second."""
    touched = []
    for name in ("read", "write", "below", "exists"):

        def noting(files, path, *rest, plain=getattr(LocalFiles, name)):  # noqa: B008
            touched.append(Path(path).name)
            return plain(files, path, *rest)

        monkeypatch.setattr(LocalFiles, name, noting)
    play(worlds.study_keys(4), [(DAY / 2 + beat / 5, {}) for beat in range(300)], launched=DAY / 2, turns=1)
    in_job = touched[touched.index("progress.json") :]
    assert len(in_job) < 2 * 60
    assert "state.json" not in in_job
