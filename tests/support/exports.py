"""Small event files as an operator might have them, in a study of days from 2024-01-01."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from support import worlds
from support.command import avro_rows, write_study


def keys(count=12, users=300, **given):
    return worlds.study_keys(count, users=users, input=given)


def study(count=12, users=300, **given):
    return write_study(keys(count, users, **given))


def day(number, value=1, users=300, events=1, dates=False):
    """Return a day's rows. Their users and times depend on nothing but the day."""
    start = datetime(2024, 1, 1, tzinfo=UTC) + timedelta(days=number - 1)
    seconds = np.random.default_rng(number).integers(0, 1 if dates else 86_400, (users, events))
    return [
        (f"u{user}", (start + timedelta(seconds=int(second))).isoformat(), value, f"e{number}-{user}-{place}")
        for user in range(users)
        for place, second in enumerate(seconds[user])
    ]


def export(path, rows):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("user,time,value,id\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def active(out="out"):
    """Return the number of users in each closed epoch."""
    return [row["active"] for row in avro_rows(f"{out}/public/estimates.avro")]
