"""Makes docs/device-vectors.json: whole lives of devices in adaptive studies, which every client must repeat."""

import json
from collections import Counter
from dataclasses import replace
from itertools import count
from pathlib import Path

from ldpstream.devices import Client
from ldpstream.protocol.messages import Boost, Bulletin, DeviceBulletin, Schedule
from ldpstream.protocol.segments import segment_key
from ldpstream.schemas import parse_study
from ldpstream.schemas.bulletins import AdaptiveBulletin, EpochBulletins
from ldpstream.schemas.compiling import compiled
from ldpstream.schemas.json_records import to_json
from support import worlds
from support.device_life import KEY, live

HOUR = 3600
PATH = Path(__file__).parents[2] / "docs/device-vectors.json"
METRICS = [
    {"name": "crashes", "value": "event", "kind": "rate", "one_of": ["crash", 500], "user_range": [0, 0.5]},
    {"name": "slow", "value": "ms", "kind": "rate", "above": 100, "at_most": 900, "fill": 0},
    {"name": "latency", "value": "ms", "kind": "distribution", "edges": [50, 100], "where": {"event": ["request"]}},
    {"name": "screens", "value": "screen", "kind": "frequency", "dictionary": ["café", "home"]},
    {"name": "words", "value": "screen", "kind": "frequency", "longest": 5, "where": {"ms": {"at_least": 0}}},
]
BERLIN = {"start": "2024-03-27T00:00:00", "timezone": "Europe/Berlin", "length": "1d", "count": 40}
BEFORE = [
    [{"event": "request", "ms": 50, "screen": " home", "version": 2, "os": "ios"}, 300],
    [{"event": "request", "ms": 20.5, "screen": "elsewhere", "version": "2.1\t☕", "os": "ios"}, 100.5],
]
AFTER = [
    [{"event": "request", "ms": 900, "screen": "cafe\u0301", "version": "x" * 70, "os": "bsd"}, 200],
    [{"event": 500, "ms": 101, "screen": "cafe\u0301", "os": "android"}, 150],
    [{"event": None, "screen": "", "version": "=1", "os": True}, 10],
]
FILTER = {"where": {"event": ["request"], "build": {"not": ["debug", 0]}}, "private_filter": True}
PRIVATE_METRICS = [
    {"name": "slow", "value": "ms", "kind": "rate", "above": 100} | FILTER,
    {"name": "time", "value": "ms", "kind": "mean", "range": [0, 1000], "user_range": [10, 950]} | FILTER,
    {"name": "latency", "value": "ms", "kind": "distribution", "edges": [50, 100]} | FILTER,
    {"name": "screens", "value": "screen", "kind": "frequency", "dictionary": ["7", "café", "home"]} | FILTER,
    {"name": "words", "value": "screen", "kind": "frequency", "longest": 5} | FILTER,
    {"name": "filled", "value": "ms", "kind": "mean", "range": [0, 1000], "fill": 700},
]
PRIVATE = {"epsilon": 6.0, "calibration": "adaptive", "epochs": BERLIN, "metrics": PRIVATE_METRICS}
PRIVATE["segments"] = {"os": ["ios"]}
WITHOUT_VALUES = [
    [{"event": "crash", "ms": 10, "screen": "home", "os": "ios"}, 100],
    [{"event": "request", "build": "debug", "ms": 20, "screen": "home"}, 100],
    [{"event": "request", "build": 0, "ms": 20, "screen": "home"}, 100],
    [{"event": "request", "ms": "slow", "screen": [], "os": "bsd"}, 100],
]
WITH_VALUES = [
    [{"event": "request", "build": "release", "ms": " 8.5e2", "screen": 7}, 300],
    [{"event": "request", "ms": "TRUE", "screen": "café"}, 100],
    *WITHOUT_VALUES,
]
BY_VALUE = {"epsilon": 12.0, "calibration": "adaptive", "epochs": BERLIN, "segments": {"tier": [2, False, "2.10"]}}
BY_VALUE["metrics"] = [
    {"name": "errors", "value": "status", "kind": "rate", "one_of": [500, True, "007"]},
    {"name": "time", "value": "ms", "kind": "mean", "range": [0, 9], "where": {"debug": {"not": [True]}}},
]
STUDIES = {
    "rate": (worlds.adaptive_keys(14, epsilon=1.0), [[0.1, 40], [None, 1]], [[True, 30], [False, 9]]),
    "mean": (
        worlds.adaptive_keys(
            horizon=5, epsilon=8.0, tolerance=0.02, statistic={"kind": "mean", "range": [-5, 5], "user_range": [-4, 4]}
        ),
        [[-9, 500], [1.25, 100]],
        [[3.5, 700]],
    ),
    "metrics": (
        {"name": "test", "epsilon": 6.0, "calibration": "adaptive", "epochs": BERLIN, "metrics": METRICS}
        | {"segments": {"version": "any", "os": ["ios", "android"]}},
        BEFORE,
        AFTER,
    ),
    "private filters, first with no value": (PRIVATE, WITHOUT_VALUES, WITH_VALUES),
    "private filters, first with values": (PRIVATE, WITH_VALUES, WITHOUT_VALUES),
    "numbers and booleans that are listed": (
        BY_VALUE,
        [[{"status": "5e2", "ms": 9, "debug": "no"}, 1], [{"status": "True", "ms": 0, "debug": 1, "tier": "2.0"}, 9]],
        [[{"status": 7, "ms": 9, "debug": "T"}, 9], [{"status": "500 ", "ms": 0, "tier": "F"}, 0.01]],
    ),
}
AMENDED = {"epsilon": 6.0, "calibration": "adaptive", "epochs": BERLIN, "segments": {"os": ["ios"]}}
AMENDED["metrics"] = [
    {"name": "crash-free", "value": "event", "kind": "rate", "one_of": ["crash", 500], "per_user": "none"},
    {"name": "time", "value": "ms", "kind": "mean", "range": [-5, 999], "per_user": "sum", "user_range": [9, 3e5]},
]
AMENDED["amendments"] = [
    {"from": 3, "segments": {"os": ["ios", "android"], "version": "any"}, "horizon": 9, "metrics": METRICS[3:4]},
    {"from": 6, "retire": ["time"], "metrics": [METRICS[1] | {"per_user": "any", "private_filter": True}]},
]
UNLINKED = {"own lots and coarse pasts": STUDIES["rate"], "amendments, per_user and a focus": (AMENDED, BEFORE, AFTER)}
"""The plans of all the other studies are as release 0.2.0 compiled them."""
STUDIES |= UNLINKED
AMENDMENTS_KNOWN = {0.2: 0, 3.9: 1, 5.5: 2, 7.5: 0, 8.5: 2}
"""By the plan that an application ships from each day on. It is rolled back once."""
STEPS = [(0.2, []), (1.1, [1]), (2.5, None), (3.9, [1, 2, 3]), (4.5, [3, 4]), (5.5, None), (6.5, [4, 5, 6])]
STEPS += [(7.5, [7]), (8.5, None), (9.5, None), (12.5, [10, 11, 12])]
"""The days after which a device records, and the epochs that are open if it then syncs."""


def posted(epoch, has_focus):
    """Voters are recruited in the second epoch, and dropped after the seventh."""
    schedule = Schedule(99, 1.5, 0.4, 0.9, 5, (0.11, 0.02), 2 if 2 <= epoch < 7 else 0, 0.4, 2)
    if has_focus:
        schedule = replace(
            schedule, pace=0.1, burst=0.2, boosts=(Boost("version", str(segment_key("=1")), 0.3, 0, 1, 1),)
        )
    return DeviceBulletin(Bulletin(epoch, 1, 1, schedule), 2 if 2 < epoch <= 7 else 0)


def vectors():
    return {"key": KEY.hex(), "studies": [_study(name, *each) for name, each in STUDIES.items()]}


def _study(name, keys, before, after):
    plan, steps = replace(compiled(parse_study(keys | {"name": name})), unlinked=name in UNLINKED), []
    for days, epochs in STEPS:
        now = plan.epochs.start // 10**6 + round(days * 24) * HOUR
        steps.append({"time": now, "events": before if days < 4 else after})
        if plan.editions and days in AMENDMENTS_KNOWN:
            shipped = keys | {"name": name, "amendments": keys["amendments"][: AMENDMENTS_KNOWN[days]]}
            steps[-1]["plan"] = json.loads(to_json(compiled(parse_study(shipped))))
        if epochs is not None:
            each_metric = [(posted(epoch, bool(plan.editions)),) * len(plan.plans) for epoch in epochs]
            listed = tuple(map(EpochBulletins, epochs, [now + HOUR] * len(epochs), each_metric))
            current, closed = max(epochs, default=0) + 1, min(epochs, default=1) - 1
            bulletin = AdaptiveBulletin(plan.fingerprint, plan.plan_hashes, current, closed, listed)
            bulletin = replace(bulletin, amendments=[each.digest for each in plan.editions[1:]], editions=plan.editions)
            steps[-1]["bulletin"] = json.loads(to_json(replace(bulletin, time=now, time_step=600)))
    study = {"name": name, "plan": json.loads(to_json(plan)), "steps": steps}
    wanted = Counter({(metric, role): 3 for metric in range(len(plan.plans)) for role in ("vote", "estimate")})
    if plan.editions:  # voters are recruited before any amendment
        wanted = Counter({(metric, role): 3 for metric, role in wanted if metric < 2 or role == "estimate"})
    devices, numbers = [], count()
    while +wanted:
        user, clock_error = f"é-{next(numbers)}", [0, -24, 24][len(devices) % 3] * HOUR
        life = live(Client, study, user, clock_error)
        reports = (report for sent in life["sent"] for report in sent)
        if any(wanted[kind := (report.get("metric", life["metric"]), key)] > 0 for report in reports for key in report):
            wanted[kind] -= 1
            devices.append({"user": user, "clock_error": clock_error} | life)
    return study | {"devices": devices}


def _lines(value, depth):
    """Give each step and each device a line."""
    if not depth or not isinstance(value, dict | list):
        return to_json(value)
    if isinstance(value, list):
        return "[\n" + ",\n".join(_lines(each, depth - 1) for each in value) + "\n]"
    return "{\n" + ",\n".join(f'"{key}":{_lines(each, depth - 1)}' for key, each in value.items()) + "\n}"


if __name__ == "__main__":
    PATH.write_text(_lines(vectors(), 4) + "\n", encoding="utf-8")
