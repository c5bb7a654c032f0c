"""Event files and studies for speed.py. Users and times are drawn at random, so no file is sorted."""

import json
from datetime import UTC, datetime
from pathlib import Path

import fastavro
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

START, HOUR, DAY, PART = 1_577_836_800, 3600, 86_400, 1_000_000
DAILY_USERS, DAILY_EVENTS = 20_000, 60_000
ITEMS = pa.array([f"/page/{number}" for number in range(1000)])
NESTED = '[input]\nuser = "user.id"\ntime = "timestamp"\nvalue = "properties.crashed"\n'
SCHEMA = {
    "type": "record",
    "name": "Event",
    "fields": [
        {"name": "user", "type": "string"},
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-micros"}},
        {"name": "value", "type": "boolean"},
    ],
}


def tables(events: int, users: int, epochs: int, kind: str):
    """Yield events whose rate, or whose most frequent item, changes half way."""
    random, ids = np.random.default_rng(0), pa.array([f"user-{number:08}" for number in range(users)])
    for done in range(0, events, PART):
        size = min(PART, events - done)
        seconds, who = random.integers(epochs * HOUR, size=size), random.integers(users, size=size)
        is_later = seconds >= epochs * HOUR / 2
        if kind == "hot":
            who[random.random(size) < 10**6 / events] = 0
        if kind == "items":
            value = ITEMS.take((random.zipf(1.2, size) + is_later) % len(ITEMS))
        else:
            value = random.random(size) < np.where(is_later, 0.6, 0.2)
        time = pa.array((START + seconds) * 10**6, pa.timestamp("us", "UTC"))
        yield pa.table({"user": ids.take(who), "time": time, "value": value})


def nested(table: pa.Table) -> pl.DataFrame:
    """Return events as an analytics library sends them, in about 200 bytes of JSON. `NESTED` has the paths."""
    context = pl.struct(app=pl.struct(version=pl.lit("2.10")), os=pl.lit("android"), locale=pl.lit("en-GB"))
    return pl.from_arrow(table).select(
        event=pl.lit("session_end"),
        timestamp=pl.col("time").dt.to_string("%Y-%m-%dT%H:%M:%S%.3fZ"),
        user=pl.struct(id="user", plan=pl.lit("free")),
        context=context,
        properties=pl.struct(crashed="value", ms=pl.int_range(pl.len()) % 1000),
    )


def events_file(
    folder: Path, events: int, users: int, epochs: int, suffix: str = "parquet", kind: str = "rate"
) -> Path:
    """Return a file, made if it is not there yet."""
    path, draft = folder / f"{kind}-{events}-{users}-{epochs}.{suffix}", folder / "draft"
    if not path.exists():
        schema, parts = next(tables(1, 1, 1, kind)).schema, tables(events, users, epochs, kind)
        if suffix == "avro":
            with draft.open("wb") as file:
                plain = (part.set_column(1, "time", part["time"].cast("int64")) for part in parts)
                fastavro.writer(
                    file, SCHEMA, (row for part in plain for row in pl.from_arrow(part).iter_rows(named=True))
                )
        elif suffix == "jsonl":
            with draft.open("wb") as file:
                for part in parts:
                    nested(part).write_ndjson(file)
        else:
            with (pq.ParquetWriter if suffix == "parquet" else pyarrow.csv.CSVWriter)(str(draft), schema) as writer:
                for part in parts:
                    writer.write_table(part)
        draft.rename(path)
    return path


def study_file(
    folder: Path, events: int, users: int, epochs: int, kind: str, calibration: str, given: str = ""
) -> Path:
    """Return a study with a truthful [expect], and any `given` [input]."""
    each, path = events / users / epochs, folder / f"{calibration}-{kind}-{events}-{users}-{epochs}.toml"
    active = 1 - np.exp(-each)
    statistic = (
        f'kind = "frequency"\ndictionary = {json.dumps(ITEMS.to_pylist())}' if kind == "items" else 'kind = "rate"'
    )
    path.write_text(
        f'name = "bench"\nepsilon = 1.0\nusers = {users}\ncalibration = "{calibration}"\n'
        f'[epochs]\nstart = {datetime.fromtimestamp(START, UTC).isoformat()}\nlength = "1h"\ncount = {epochs}\n'
        f"[statistic]\n{statistic}\n"
        f"[expect]\nevents_per_epoch = {each / active}\nactive = {active}\nchanges = 1\nsmallest_change = 0.3\n{given}"
    )
    return path


def small_files(folder: Path, count: int) -> Path:
    """Return a folder with the same 40,000 events of one epoch in some number of files."""
    if not (path := folder / f"files-{count}").exists():
        path.mkdir()
        table = next(tables(40_000, 20_000, 1, "rate"))
        for number in range(count):
            pyarrow.csv.write_csv(table.take(np.arange(number, len(table), count)), path / f"{number}.csv")
    return path


def daily_files(folder: Path, days: int) -> list[Path]:
    """Return a file for each day, made if it is not there yet. The rate changes every 150 days."""
    random, paths = np.random.default_rng(0), [folder / f"days/{day:04}.parquet" for day in range(days)]
    if not paths[-1].exists():
        paths[0].parent.mkdir(exist_ok=True)
        ids = pa.array([f"user-{number:08}" for number in range(DAILY_USERS)])
        for day, path in enumerate(paths):
            who, seconds = random.integers([[DAILY_USERS], [DAY]], size=(2, DAILY_EVENTS))
            time = pa.array((START + day * DAY + seconds) * 10**6, pa.timestamp("us", "UTC"))
            value = random.random(DAILY_EVENTS) < (0.2, 0.6)[day // 150 % 2]
            pq.write_table(pa.table({"user": ids.take(who), "time": time, "value": value}), path)
    return paths


def daily_study(folder: Path, calibration: str) -> Path:
    """Return a study of three years for those files."""
    path, span = folder / f"daily-{calibration}.toml", "horizon" if calibration == "adaptive" else "count"
    path.write_text(
        f'name = "bench"\nepsilon = 3.0\nusers = {DAILY_USERS}\ncalibration = "{calibration}"\n'
        f'[epochs]\nstart = {datetime.fromtimestamp(START, UTC).isoformat()}\nlength = "1d"\n{span} = 1096\n'
        '[statistic]\nkind = "rate"\n'
        f"[expect]\nevents_per_epoch = {DAILY_EVENTS / DAILY_USERS}\nchanges = 7\nsmallest_change = 0.3\n"
    )
    return path
