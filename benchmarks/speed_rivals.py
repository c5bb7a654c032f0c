"""What speed.py compares `ldpstream run` with. Each is a process of its own: speed_rivals.py NAME ARGUMENT..."""

import sys


def arrow(path: str, *, by_item: bool = False) -> None:
    import pyarrow.compute as pc
    import pyarrow.csv
    import pyarrow.parquet as pq

    table = pyarrow.csv.read_csv(path) if path.endswith(".csv") else pq.read_table(path)
    ticks = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[table["time"].type.unit]
    table = table.append_column("epoch", pc.divide(table["time"].cast("int64"), 3600 * ticks))
    if by_item:
        table.group_by(["user", "epoch", "value"]).aggregate([([], "count_all")])
    else:
        table.group_by(["user", "epoch"]).aggregate([("value", "mean")])


def avro(path: str) -> None:
    import fastavro

    with open(path, "rb") as file:
        for _ in fastavro.reader(file):
            pass


def duck(path: str) -> None:
    """The same series with no privacy: in each epoch, the mean over users of each one's own mean."""
    import duckdb

    events = "read_parquet(?)"
    if path.endswith(".jsonl"):
        events = "(SELECT user.id AS user, timestamp::TIMESTAMP AS time, properties.crashed AS value FROM read_json(?))"
    by_user = f"SELECT epoch_us(time) // 3600000000 AS epoch, avg(value::INT) AS mean FROM {events} GROUP BY user, 1"
    duckdb.execute(f"SELECT epoch, avg(mean) FROM ({by_user}) GROUP BY 1 ORDER BY 1", [path]).fetchall()


def dicts(path: str, study: str = "") -> None:
    """Given a study, `Track` on a file's rows as dicts. Otherwise Beam's own mean for each user and epoch of them."""
    import apache_beam as beam

    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | beam.Create([path]) | beam.FlatMap(_rows)
        if study:
            from ldpstream.transforms import Track

            _ = rows | Track(study)
        else:
            keyed = rows | beam.Map(lambda row: ((row["user"], row["time"] // 3_600_000_000), row["value"]))
            _ = keyed | beam.CombinePerKey(beam.combiners.MeanCombineFn())


def _rows(path: str):
    import polars as pl

    yield from pl.read_parquet(path).with_columns(pl.col("time").dt.epoch("us")).iter_rows(named=True)


def consumer(address: str, topic: str, count: str) -> None:
    """A bare consumer that only counts messages, with the settings that `stream` fetches by."""
    from confluent_kafka import Consumer, TopicPartition

    settings = {"group.id": "bench", "enable.auto.commit": False, "fetch.wait.max.ms": 50, "fetch.queue.backoff.ms": 10}
    client, left = Consumer(settings | {"bootstrap.servers": address}), int(count)
    client.assign([TopicPartition(topic, number, 0) for number in client.list_topics(topic).topics[topic].partitions])
    while left > 0:
        left -= len(client.consume(min(10_000, left), 0.1))


if __name__ == "__main__":
    rivals = {"arrow": arrow, "arrow-items": lambda path: arrow(path, by_item=True), "avro": avro, "duckdb": duck}
    (rivals | {"dicts": dicts, "consumer": consumer})[sys.argv[1]](*sys.argv[2:])
