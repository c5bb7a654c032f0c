"""What speed.py compares `ldpstream run` with. Each is a process of its own: speed_rivals.py NAME FILE."""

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


def plain_beam(path: str) -> None:
    """One element for each event, and one stateful key for each user."""
    import apache_beam as beam
    from apache_beam.transforms.userstate import ReadModifyWriteStateSpec

    class Sum(beam.DoFn):
        SUMS = ReadModifyWriteStateSpec("sums", beam.coders.PickleCoder())

        def process(self, element, sums=beam.DoFn.StateParam(SUMS)):  # noqa: B008
            epoch, value = element[1]
            known = sums.read() or {}
            count, total = known.get(epoch, (0, 0))
            sums.write(known | {epoch: (count + 1, total + value)})

    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | beam.io.ReadFromParquet(path)
        keyed = beam.Map(lambda row: (row["user"], (int(row["time"].timestamp()) // 3600, row["value"])))
        _ = rows | keyed.with_output_types(tuple[str, tuple[int, bool]]) | beam.ParDo(Sum())


if __name__ == "__main__":
    rivals = {"arrow": arrow, "arrow-items": lambda path: arrow(path, by_item=True), "avro": avro, "beam": plain_beam}
    rivals[sys.argv[1]](sys.argv[2])
