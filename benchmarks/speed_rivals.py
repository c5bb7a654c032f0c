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


def duck(path: str) -> None:
    """The same series with no privacy: in each epoch, the mean over users of each one's own mean."""
    import duckdb

    by_user = (
        "SELECT epoch_us(time) // 3600000000 AS epoch, avg(value::INT) AS mean FROM read_parquet(?) GROUP BY user, 1"
    )
    duckdb.execute(f"SELECT epoch, avg(mean) FROM ({by_user}) GROUP BY 1 ORDER BY 1", [path]).fetchall()


if __name__ == "__main__":
    rivals = {"arrow": arrow, "arrow-items": lambda path: arrow(path, by_item=True), "avro": avro, "duckdb": duck}
    rivals[sys.argv[1]](sys.argv[2])
