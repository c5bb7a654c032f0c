"""Cases that show all that a user does: with its id, with its values, and with a bulletin.

`PINS` gives each case's outcome as plain data. `tests/releases/record.py` stored a release's outcomes, so a case may
be added and never changed. No case has an adaptive center, whose schedule may improve: its bulletins are written here.
`RandomState`, unlike `default_rng`, promises the same draws in every release of numpy.
"""

import hashlib
import json
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa

from ldpstream.analysis import track
from ldpstream.schemas import parse_study
from support import internals
from support.command import avro_rows, write_parquet, write_study

KEY = bytes(range(32))
START = np.datetime64("2024-01-01T00:00:00", "us")
ITEMS = ["/home", "007", "cafe\u0301", " padded ", "=1+1", "☕" * 3, "x" * 5000, *(f"/page/{n}" for n in range(9))]
RATE, MEAN = {"kind": "rate"}, {"kind": "mean", "range": [10, 90]}
DISTRIBUTION = {"kind": "distribution", "edges": [10, 25, 50, 75]}
DICTIONARY = {"kind": "frequency", "dictionary": ["/page/3", "café", "padded", "007", "/home", "/page/0", "/page/1"]}
DISCOVERY = {"kind": "frequency", "longest": 7}
METRICS = [
    {"name": "slow", "value": "number", "kind": "rate", "above": 25, "at_most": 75, "share": 3},
    {"name": "fast", "value": "number", "kind": "rate", "at_least": 25, "below": 50, "user_range": [0, 0.5]},
    {"name": "home", "value": "item", "kind": "rate", "one_of": ["/home", "café"], "where": {"number": {"above": 10}}},
    {"name": "time", "value": "number", "share": 1.5} | DISTRIBUTION,
    {"name": "page", "value": "item"} | DICTIONARY,
    {"name": "word", "value": "item"} | DISCOVERY,
]

SCHEDULES = {
    1: {"pace": 0.3, "voters_since": 1, "voter_hazard": 0.25},
    3: {"usual_gap": 2.5, "attrition": [0.03, 0.01]},  # older users have no entry
    6: {"burst": 2.0, "burst_end": 8},  # the burst ends under a standing schedule
    10: {"pace": 0.0, "attrition": []},  # nobody is called
    11: {"pace": 1e-7},  # the least chances that a stratum stands for
    12: {"pace": 1e-8},  # and those below them
    13: {"pace": 0.2, "usual_gap": 1.2},
    19: {"voters_since": 0},  # the first voters have tried a span of 16 epochs
    21: {"voters_since": 21, "voter_hazard": 0.3, "voter_turns": 12},  # only regulars are recruited
    27: {"voters_since": 27, "voter_hazard": 5.0, "voter_turns": 26, "pace": 0.5},  # more than a user allows
    30: {"attrition": [0.0, 0.02, 0.05, 3.0]},  # the same for estimators
    31: {"attrition": [0.1], "pace": 0.9},
    36: {"pace": 1.5},  # in a study's last epoch, a user keeps nothing back
}
"""What changes in the schedule, by epoch. Together they reach each branch and each clamp of a user's chance."""
EPOCHS = max(SCHEDULES)
NONSENSE = {
    1: {"pace": -1.0, "voters_since": 1, "voter_hazard": -1.0},
    2: {"pace": float("nan"), "voters_since": 2, "voter_hazard": float("nan")},
    3: {"pace": float("inf"), "voters_since": 3, "voter_hazard": float("inf")},
    4: {"pace": 1.0},
}
EVERYONE = {1: {"pace": 1.0}}
"""In a study of one epoch, this has every user answer."""
ONE_COHORT = {1: {"pace": 0.0, "voters_since": 1, "voter_hazard": 0.8}}


def decisions(changes):
    """Return the whole bulletin of each epoch in which the schedule changes. Recruiting voters is an update."""
    schedule = {"next_review": 999, "usual_gap": 1.0, "pace": 1.0, "burst": 0.0, "burst_end": 0, "attrition": []}
    schedule |= {"voters_since": 0, "voter_hazard": 0.0, "voter_turns": 1}
    found, updates = [], []
    for epoch, changed in changes.items():
        schedule = schedule | changed
        if epoch in (1, schedule["voters_since"]):
            updates.append(epoch)
        found.append({"epoch": epoch, "updates": len(updates), "last_update": updates[-1], "schedule": schedule})
    return found


def study_keys(statistic, calibration="adaptive", count=None, horizon=None, **keys):
    epochs = {"start": "2024-01-01T00:00:00Z", "length": "1d"} | ({"count": count} if count else {"horizon": horizon})
    keys = {"name": "pin", "epsilon": 8.0, "calibration": calibration, "epochs": epochs} | keys
    if statistic is METRICS:
        return keys | {"input": {"weight": "weight"}, "metrics": METRICS}
    value = {"rate": "rate", "frequency": "item"}.get(statistic["kind"], "number")
    return keys | {"input": {"weight": "weight", "value": value} | keys.get("input", {}), "statistic": statistic}


def events(users, epochs, most_events=100, largest_jump=0.5, in_step=0.5):
    """Return three rows for each turn. Users differ in when they first come, how often, and how much they do.

    Each user's level jumps twice by its own amounts, so that many local tests end just beside their thresholds. The
    share `in_step` of them jump in the same epochs, which brings updates. A few cells are empty.
    """
    random = np.random.RandomState(0)
    first = random.randint(0, epochs, users) * random.randint(0, 2, users)
    comes = random.rand(epochs, users) < random.choice([1.0, 1.0, 0.7, 0.2], users)
    epoch, user = np.repeat(np.nonzero(comes & (np.arange(epochs)[:, None] >= first)), 3, axis=1)
    jumps = random.uniform(-largest_jump, largest_jump, (2, users)) * random.rand(2, users)
    own_epochs, shared_epochs = random.randint(1, epochs + 1, (2, users)), [[epochs // 3], [2 * epochs // 3]]
    has_jumped = epoch >= np.where(random.rand(users) < in_step, shared_epochs, own_epochs)[:, user]
    level = (random.rand(users)[user] + np.where(has_jumped, jumps[:, user], 0).sum(axis=0)) % 1
    weight = random.randint(1, most_events, users)[user] + random.choice([0, 0.3], len(user))
    place = np.tile(np.arange(3), len(user) // 3)
    item = np.where(place < 2, user + place, (level * 6).astype(int) + user) % len(ITEMS)
    number = np.round(level * 20 + place - 1) * 5  # often on an edge or a limit, and at times out of range
    is_empty = random.rand(len(user)) < 0.02
    columns = {
        "user": pa.array([f"user-{number}" for number in range(users)]).take(user),
        "time": START + (24 * epoch + 8 * place).astype("timedelta64[h]"),
        "weight": np.where(place < 2, weight, weight * level + 0.1),
        "rate": pa.array(level, mask=is_empty),
        "number": pa.array(number, mask=is_empty),
        "item": pa.array(ITEMS).take(pa.array(item, mask=is_empty)),
    }
    return pa.table(columns)


def summary(messages):
    """Return, for each epoch and kind, how many messages there were and a hash of who sent what."""
    found = {}
    for (epoch, kind), group in groupby(sorted(messages), lambda message: message[:2]):
        sent = [message[2:] for message in group]
        found[f"{kind}s in {epoch}"] = f"{len(sent)} {hashlib.sha256(json.dumps(sent).encode()).hexdigest()[:12]}"
    return found


def under_bulletins(keys, schedules, users, _command):
    epochs = keys["epochs"].get("count", EPOCHS)
    return summary(internals.sent_under(parse_study(keys), events(users, epochs), decisions(schedules), KEY))


def _run(keys, table, command):
    Path("key").write_bytes(KEY)
    words = ("--out", "out", "--key", "key", "--keep-reports", "--shards", 1, "--until", keys["epochs"]["count"])
    command("run", write_study(keys), write_parquet(table, "events.parquet"), *words)
    rows = avro_rows(*Path("out/public/reports").glob("*.avro"))
    return [(row["epoch"], row["kind"], row["user"], row["value"]) for row in rows]


def under_a_key(keys, command):
    table = events(keys["users"], keys["epochs"]["count"], keys["expect"]["events_per_epoch"], 4.0, 0.9)
    return summary(_run(keys, table, command))


UUID = "123e4567-e89b-12d3-a456-42661417400"
SPELLED_IDS = [
    *("7", "007", " 8 ", "\ufeff9", "10.0", "11,00", "-12.0", "0.5", "1e+05", "1.25e+06", "1.3E7", "1.5E-3"),
    *("Ann", "ann", "e\u0301", "☕", "a b", "x" * 1024, "y" * 1025, "9007199254740993", "0", "-1", "guest"),
    *("", "null", "NA", "undefined", "(not set)", "[object Object]", "0" * 32, "00000000-0000-0000-0000-000000000000"),
    *("(null)", "<null>", "<NIL>", f"{UUID}0", f"{UUID}1".upper(), f"{UUID}2".replace("-", ""), f"{{{UUID}3}}"),
    *(f"urn:uuid:{UUID}4", f"{UUID}5".replace("-", "").upper(), "AB" * 20, "CD" * 15),
]


def ids(is_canonical, command):
    """With `paper` every user votes, so the kept reports show as whom each cell was read."""
    given = {"input": {"canonical_ids": is_canonical}, "expect": {"events_per_epoch": 100}}
    table = events(200, 1)
    table = table.set_column(0, "user", pa.array((SPELLED_IDS + ["filler"] * len(table))[: len(table)]))
    sent = _run(study_keys(RATE, "paper", 2, users=100_000, **given), table, command)
    return sorted(user if len(user) < 50 else f"{len(user)} × {user[0]}" for _, kind, user, _ in sent if kind == "vote")


LONG_AND_SHORT_IDS = [f"{number}é-0123456789abcdefghijklmnopqrstuvwxyz"[: 2 + number] for number in range(40)]


def metrics_in_a_gateway(_command):
    """Each user has an epoch to itself, in which only its own metric has an active user."""
    users = len(LONG_AND_SHORT_IDS)
    days = START + np.arange(users).astype("timedelta64[D]")
    table = pa.table({"user": LONG_AND_SHORT_IDS, "time": days, "value": [1] * users})
    metrics = [{"name": name, "value": "value", "kind": "rate", "share": len(name)} for name in ("a", "bb", "c")]
    keys = study_keys(METRICS, count=users) | {"metrics": metrics, "input": {}}
    return [row["metric"] for row in track(parse_study(keys), table).to_pylist() if row["active"]]


def segments_in_a_gateway(_command):
    """A user's segment is that of its latest row, in a short and printable form."""
    cells = ["ios", " ios ", "iOS", "", None, "cafe\u0301", "a\tb", "x" * 70, "other"]
    users = np.tile(np.arange(60 * len(cells)), 2)
    times = START + np.repeat([5, 1], len(users) // 2).astype("timedelta64[h]")
    column = pa.array(cells * 60 + ["earlier"] * (len(users) // 2))
    table = pa.table({"user": users, "time": times, "rate": users % 2, "weight": users + 1, "a": column, "b": column})
    keys = study_keys(RATE, count=1, segments={"a": "any", "b": ["ios", "café"]})
    return {row["segment"]: row["active"] for row in track(parse_study(keys), table).to_pylist()}


def noise(nonce, _command):
    purposes = ("vote", "poll", "estimate", "item", "slice", "row", "role", "cohort")
    return {each: internals.draws(KEY, "0123456789abcdef" * 2, nonce, ["0", "é☕"], 17, each) for each in purposes}


def plan(keys, command):
    """An adaptive plan's hash covers its roles and randomizers. Its other parts are the center's, but for these."""
    command("compile", write_study(keys))
    compiled = json.loads(Path("plan.json").read_text(encoding="utf-8"))
    if keys["calibration"] == "adaptive":
        compiled["plans"] = [{part: own[part] for part in ("ladder", "user_range")} for own in compiled["plans"]]
    return {part: compiled[part] for part in ("fingerprint", "plan_hashes", "plans")}


def fingerprint(keys, _command):
    return parse_study(keys).fingerprint


def _tuned(statistic, count, users, **keys):
    return study_keys(statistic, "tuned", count, users=users, **keys)


def _paper(statistic, count, users, events_per_epoch, expect=None, **keys):
    expect = {"events_per_epoch": events_per_epoch} | (expect or {})
    return study_keys(statistic, "paper", count, users=users, expect=expect, **keys)


SHIPPED = study_keys(METRICS, horizon=30, segments={"os": ["ios", "android"], "version": "any"})
"""The study whose compiled plan is kept whole."""
_BERLIN = {"start": "2024-03-01T00:00:00", "timezone": "Europe/Berlin", "length": "1mo", "count": 12}
_GUESSES = {"active": 0.8, "changes": 3, "events_per_epoch": 60, "groups": 2, "smallest_group": 0.4}
_CHANGES = {"events_per_epoch": 400, "changes": 3, "smallest_change": 0.2}
_PLANS = {
    **{f"adaptive mean, ε = {e}": study_keys(MEAN, count=365, epsilon=e) for e in (0.3, 1.0, 2.5, 4.0, 12.0)},
    "adaptive with no end": study_keys(RATE | {"user_range": [0, 0.25]}, horizon=90, epsilon=2.0, tolerance=0.02),
    "adaptive with the fewest voters": study_keys(RATE, horizon=2000, epsilon=12.0),
    "adaptive with guesses": study_keys(RATE, count=20, epsilon=1.5, delta=0.01, expect=_GUESSES),
    "adaptive metrics": study_keys(METRICS, horizon=365, epsilon=3.0, segments={"os": ["ios"], "version": "any"}),
    "adaptive in months": study_keys(DISCOVERY, count=12, epsilon=5.0) | {"epochs": _BERLIN},
    "tuned rate": _tuned(RATE, 128, 200_000, epsilon=1.0),
    "tuned rate of busy users": _tuned(RATE, 128, 200_000, epsilon=2.0, expect={"events_per_epoch": 600}),
    "tuned with the most updates": _tuned(RATE, 1000, 20_000_000, epsilon=3.0, expect=_CHANGES | {"changes": 62}),
    "tuned rate of few": _tuned(RATE, 30, 2000, epsilon=1.0),
    "tuned rate of many": _tuned(RATE, 365, 5_000_000, epsilon=3.0, expect=_CHANGES | {"changes": 40}),
    "tuned mean": _tuned(MEAN | {"user_range": [20, 60]}, 52, 30_000, polls=4, tolerance=0.02, expect=_CHANGES),
    "tuned with guesses": _tuned(RATE, 64, 500_000, epsilon=2.0, expect=_GUESSES | {"smallest_change": 0.3}),
    "tuned drift": _tuned(
        RATE, 90, 5000, epsilon=2.0, delta=0.01, expect=_CHANGES | {"drift": True, "smallest_change": 0.3}
    ),
    "tuned distribution": _tuned(DISTRIBUTION, 24, 50_000, epsilon=2.0, expect=_CHANGES),
    "tuned dictionary": _tuned(DICTIONARY, 64, 300_000, epsilon=3.0),
    "tuned discovery": _tuned(DISCOVERY, 12, 1_000_000, epsilon=6.0),
    "paper rate": _paper(RATE, 100, 1_000_000, 10_000, epsilon=1.0),
    "paper mean": _paper(MEAN, 16, 50_000, 500, {"active": 0.5, "groups": 3}, polls=3, tolerance=0.05, delta=0.1),
    "paper dictionary": _paper(DICTIONARY, 32, 200_000, 5000, tolerance=0.01),
}
_UNDER_BULLETINS = {
    "a rate": (study_keys(RATE, count=EPOCHS), SCHEDULES, 3000),
    "a mean, with no end": (study_keys(MEAN, horizon=12, epsilon=4.0, tolerance=0.03), SCHEDULES, 3000),
    "a clamped rate": (study_keys(RATE | {"user_range": [0.2, 0.7]}, count=EPOCHS), SCHEDULES, 2000),
    "metrics": (study_keys(METRICS, count=EPOCHS), SCHEDULES, 4000),
    "long spans": (study_keys(RATE | {"user_range": [0, 0.6]}, count=130), ONE_COHORT, 600),
    "a wide tolerance": (study_keys(RATE, count=17, tolerance=0.1), ONE_COHORT, 4000),
    "all that users allow": (study_keys(RATE, count=3), {1: {"pace": 99.0}}, 3000),
    "voters on items": (study_keys(DISCOVERY, count=9), ONE_COHORT, 1500),
    "nonsense": (study_keys(RATE, count=5), NONSENSE, 1000),
    "a fill": (study_keys(RATE, count=1, epsilon=0.5, input={"fill": 0}), EVERYONE, 500),
    **{
        f"a family of {2**bits} outcomes": (study_keys(statistic, count=1, epsilon=epsilon), EVERYONE, 500)
        for bits, epsilon in enumerate([0.3, 1.1, 2.0, 2.8, 3.5, 4.3, 5.8, 8.0], start=1)
        for statistic in [{"kind": "frequency", "dictionary": ITEMS[7:] + [f"rare {n}" for n in range(500)]}]
    },
}
_UNDER_A_KEY = {
    "tuned mean": _tuned(MEAN | {"user_range": [20, 80]}, 24, 4000, polls=3, tolerance=0.01, expect=_CHANGES),
    "tuned distribution": _tuned(DISTRIBUTION, 18, 3000, epsilon=3.0, expect=_CHANGES),
    "tuned discovery": _tuned(DISCOVERY, 12, 5000, epsilon=4.0, expect=_CHANGES),
    "paper mean": _paper(MEAN, 16, 3000, 12_000, epsilon=16.0, polls=2, tolerance=0.01),
    "paper dictionary": _paper(DICTIONARY, 8, 1000, 3000, epsilon=40.0),
}

PINS = {
    **{f"plan: {name}": partial(plan, keys) for name, keys in _PLANS.items()},
    **{f"bulletins: {name}": partial(under_bulletins, *case) for name, case in _UNDER_BULLETINS.items()},
    **{f"key: {name}": partial(under_a_key, keys) for name, keys in _UNDER_A_KEY.items()},
    "fingerprint in rounds": partial(fingerprint, _tuned(RATE, 9, 99) | {"epochs": {"rounds": 50, "count": 9}}),
    "canonical ids": partial(ids, True),
    "ids as they are spelled": partial(ids, False),
    "metrics in a gateway": metrics_in_a_gateway,
    "segments in a gateway": segments_in_a_gateway,
    "buckets": lambda _: internals.buckets(LONG_AND_SHORT_IDS) + internals.buckets(["0123456789", "abcdefghij"]),
    "segment keys": lambda _: internals.segment_keys(["other", "ios", "2.10", "☕"]),
    "noise": partial(noise, b""),
    "noise with a nonce": partial(noise, b"\x00\x01 nonce"),
}
"""Each takes a function that runs the `ldpstream` command, and works in the current folder."""
