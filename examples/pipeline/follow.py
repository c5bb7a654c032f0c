"""A streaming pipeline of your own, with TrackMean as one step of it."""

import argparse
import json
import random
from pathlib import Path

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import TimestampedValue

from ldpstream.schemas import Estimate, load_study
from ldpstream.transforms import TrackMean

STUDY = load_study(Path(__file__).with_name("study.toml"))
START, HOUR, DEVICES = 1_767_225_600, 3600, 3000


def made_up_messages() -> TestStream:
    """Twelve hours, with an outage in the seventh to the ninth, and one message that comes two hours late."""
    stream, chance = TestStream(), random.Random(0)
    for hour in range(12):
        messages = []
        for device in range(DEVICES):
            errors = sum(chance.random() < (0.5 if 6 <= hour < 9 else 0.05) for _ in range(60))
            is_late = hour == 5 and device == 0
            at = START + (hour - 2 if is_late else hour) * HOUR + chance.randrange(HOUR)
            event = {"device": device, "at": at, "requests": 60, "error_share": errors / 60}
            messages.append(TimestampedValue(json.dumps(event).encode(), at))
        stream.add_elements(messages).advance_watermark_to(START + (hour + 1) * HOUR + 300)
    return stream.advance_watermark_to_infinity()


def show(row: Estimate) -> None:
    numbers = "no data" if row.estimate is None else f"{row.estimate:.3f} ({row.low:.3f} to {row.high:.3f})"
    print(f"{row.start:%H:%M}  {numbers}{'  updated' if row.updated else ''}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--out", required=True, help="the study's folder")
    parser.add_argument("--kafka", metavar="HOST:PORT", help="read the topic `events` there, not made-up messages")
    given, beam_flags = parser.parse_known_args()

    with beam.Pipeline(options=PipelineOptions(beam_flags, streaming=True)) as pipeline:
        if given.kafka:
            consumer = {"bootstrap.servers": given.kafka, "auto.offset.reset": "earliest"}
            messages = pipeline | ReadFromKafka(consumer, ["events"], timestamp_policy="CreateTime") | beam.Values()
        else:
            messages = pipeline | made_up_messages()
        late = beam.Map(lambda late: print(f"Too late: device {late['row']['device']}"))
        estimates = messages | beam.Map(json.loads) | TrackMean(STUDY, out=given.out, allowed_lateness="5m", late=late)
        _ = estimates | beam.Map(show)


if __name__ == "__main__":
    main()
