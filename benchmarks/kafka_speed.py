"""Times `ldpstream stream` on a backlog in a real Kafka broker, beside a consumer that only counts the messages.

The broker is that of `make test-kafka`, and shares the cores. Prints rows of the table in docs/speed.md.
"""

import io
import json
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import fastavro
import polars as pl
import speed
from confluent_kafka import Producer
from speed import COMMAND, FOLDER, RIVALS, Cost, cost_of, medians, ratio
from speed_data import NESTED, SCHEMA, nested, study_file, tables
from targets import Target, command_line, finish

USERS, EPOCHS = 100_000, 24


def messages(kind: str, count: int) -> Iterator[bytes]:
    """Yield nested JSON, or Avro in Confluent's framing."""
    schema = fastavro.parse_schema(SCHEMA)
    for table in tables(count, USERS, EPOCHS, "rate"):
        if kind == "JSON":
            yield from nested(table).write_ndjson().encode().splitlines()
            continue
        for row in pl.from_arrow(table).with_columns(pl.col("time").dt.epoch("us")).iter_rows(named=True):
            fastavro.schemaless_writer(buffer := io.BytesIO(), schema, row)
            yield b"\0\0\0\0\1" + buffer.getvalue()


def backlog(address: str, kind: str, count: int) -> list[Target]:
    producer = Producer({"bootstrap.servers": address, "queue.buffering.max.messages": 10**6})
    for number, message in enumerate(messages(kind, count), start=1):
        producer.produce(kind, message, partition=number % 3)
        if number % 500_000 == 0:
            producer.flush()
    producer.flush()
    study = study_file(FOLDER, count, USERS, EPOCHS, "rate", "adaptive", NESTED if kind == "JSON" else "")
    (schema := FOLDER / "event.avsc").write_text(json.dumps(SCHEMA))

    def stream() -> Cost:
        with tempfile.TemporaryDirectory(dir=FOLDER) as out:
            source = "--source", f"kafka://{address}/{kind}", "--avro-schema", schema
            return cost_of(COMMAND, "stream", study, *source, "--idle", "0s", "--out", out)

    costs = medians(stream, partial(cost_of, *RIVALS, "consumer", address, kind, count))
    return ratio(f"{count:,} {kind} messages from Kafka, against a bare consumer", *costs, 3)


def main() -> None:
    count = 10**7
    if command_line(__doc__).parse_args().smoke:
        count, speed.REPEATS = 20_000, 1
    FOLDER.mkdir(parents=True, exist_ok=True)
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from support.engines import kafka

    with tempfile.TemporaryDirectory(dir=FOLDER) as folder, kafka(Path(folder)) as (address, *_):
        targets = [target for kind in ("JSON", "Avro") for target in backlog(address, kind, count)]
    finish(targets)


if __name__ == "__main__":
    main()
