"""A study that is amended three times, and its users' events."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from support.worlds import DAY, START

DAYS = 12
TOP = """
name = "crashes"
epsilon = 4.0
calibration = "adaptive"
[epochs]
start = 2024-01-01
length = "1d"
count = 8
[input]
value = "crashed"
[statistic]
kind = "rate"
"""
AMENDMENTS = [
    """
[[amendments]]
from = 2024-01-04
count = 12
segments = { arm = ["A", "B"] }
[[amendments.metrics]]
name = "time"
value = "ms"
kind = "mean"
range = [0, 100]
[[amendments.focus]]
metric = "time"
segment = "arm=B"
answers = 300
over = "2d"
""",
    """
[[amendments]]
from = 7
shares = { time = 2 }
[[amendments.metrics]]
name = "pages"
value = "page"
kind = "frequency"
dictionary = ["a", "b"]
""",
    """
[[amendments]]
from = 2024-01-10
retire = ["crashes"]
segments = { arm = [] }
""",
]


def write(amendments=3, path="study.toml"):
    Path(path).write_text(TOP + "".join(AMENDMENTS[:amendments]))
    return path


def events(users=6000, days=DAYS):
    """Every user comes on most days. The rate of crashes jumps on the fifth, which voters notice."""
    random = np.random.default_rng(0)
    day, user = np.nonzero(random.random((days, users)) < 0.9)
    return pa.table(
        {
            "user": user,
            "time": START + day * DAY,
            "crashed": random.random(len(user)) < np.where(day < 4, 0.1, 0.6),
            "ms": np.where(user % 2, 70.0, 30.0),
            "arm": np.where(user % 2, "B", "A"),
            "page": np.where(user % 4, "a", "b"),
        }
    )
