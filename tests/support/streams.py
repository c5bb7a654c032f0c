"""Unbounded input for the transforms, as a TestStream."""

import json
import pickle
import time
from pathlib import Path
from uuid import uuid4

import apache_beam as beam
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import TimestampedValue

from ldpstream.schemas import parse_study
from ldpstream.transforms import TrackFrequencies, TrackMean
from support import worlds
from support.collectors import DAY, ORIGIN
from support.command import avro_rows, between, protocol_alone, published


def scripted(*steps, waits=False):
    """A table is delivered, stamped with its first day. A number moves the watermark to that day.

    Flink plays a script without pausing, so that all its watermarks arrive as one, which is a drain's. With `waits`,
    the source stalls after each watermark until the days before it are published.
    """
    estimates = Path("out/public/estimates.csv").absolute()

    def delivered(content):
        step, deadline = pickle.loads(content), time.monotonic() + 90
        while isinstance(step, int) and len(estimates.read_text().splitlines()) <= step:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return [] if isinstance(step, int) else [step]

    stream = TestStream(coder=beam.coders.BytesCoder())
    for step in steps:
        if isinstance(step, int | float):
            stream.advance_watermark_to(ORIGIN + step * DAY)
            if waits:
                stream.add_elements([pickle.dumps(step)])
        elif len(step):
            first = min(step["time"].to_pylist()).toordinal() - 738_886
            stream.add_elements([TimestampedValue(pickle.dumps(step), ORIGIN + first * DAY)])
    return stream.advance_watermark_to_infinity().with_output_types(bytes) | beam.FlatMap(delivered)


def day_by_day(table, first, last):
    return [step for day in range(first, last) for step in (between(table, day, day + 1), day + 1)]


class Note(beam.PTransform):
    """Writes a line of JSON for each element, into a folder that `noted` reads."""

    def __init__(self, folder, describe=lambda element: element):
        super().__init__()
        self.folder, self.describe = Path(folder).absolute(), describe
        self.folder.mkdir(exist_ok=True)

    def expand(self, elements):
        folder, describe = self.folder, self.describe

        def note(element):
            """The file is moved into place, so that a reader never finds it empty."""
            (draft := folder.with_name(uuid4().hex)).write_text(json.dumps(describe(element)))
            draft.rename(folder / draft.name)

        return elements | beam.Map(note)


def noted(folder):
    return sorted((json.loads(path.read_text()) for path in Path(folder).iterdir()), key=str)


def track(events, study, name="out", **keys):
    """Follow events into a folder. Beside it, note what is emitted, and whether it was then public."""
    out, transform = Path(name).absolute(), TrackFrequencies if study.statistic.kind == "frequency" else TrackMean

    def describe(row):
        return f"{row.epoch:04}", len((out / "public/estimates.csv").read_text().splitlines()) > row.epoch

    estimates = events | transform(study, out=out, **{"late": Note(f"{name}-late")} | keys)
    return estimates | Note(f"{name}-emitted", describe)


def assert_emitted(epochs, name="out"):
    assert noted(f"{name}-emitted") == [[f"{epoch:04}", True] for epoch in epochs]


def assert_follows_a_script(options, case, key_file, waits=False):
    """Paced days, late rows, a jump over several updates and a drain."""
    keys, world = worlds.at_the_caps(case)
    table, last = world.table(), len(world.events) - 1
    late = between(table, 0, 1)[:3]
    script = scripted(*day_by_day(table, 0, 3), late, between(table, 3, last + 0.5), last, waits=waits)
    with beam.Pipeline(options=options) as pipeline:
        track(pipeline | script, parse_study(keys), key_file=key_file, shards=3)
    Path("expected.avro").write_bytes(protocol_alone(keys, world))
    assert avro_rows("out/public/estimates.avro") == avro_rows("expected.avro")[:last]
    assert_emitted(range(1, last + 1))
    assert len(noted("out-late")) == len(late)
    return keys, world, between(table, last + 0.5, last + 1)


def assert_follows_with_empty_shards(options, key_file, waits=False):
    keys, world = worlds.study_keys(4), worlds.World.draw([0.2] * 4, 2, active=[[1], [0], [1], [1]])
    with beam.Pipeline(options=options) as pipeline:
        events = pipeline | scripted(*day_by_day(world.table(), 0, 4), waits=waits)
        track(events, parse_study(keys), key_file=key_file, shards=6)
    assert published() == protocol_alone(keys, world)
