"""Writes `public/` folders with no job: from the protocol alone, or from rows that a test spells out."""

import csv
import math
from pathlib import Path

import fastavro
import numpy as np

from ldpstream.schemas import parse_study
from ldpstream.schemas.bulletins import BULLETIN_FILE
from ldpstream.schemas.public_study import PublicStudy
from ldpstream.schemas.public_tables import public_tables
from ldpstream.schemas.records import avro_schema, oracle_records, stamp, start_text, to_estimates, write_avro
from support import worlds

HOSTILE = [
    "</script><script>alert(1)</script>",
    "'\"><img src=x onerror=alert(1)>",
    "\u202eשלום עולם",
    "W" * 64,
    "{{ 7 * 7 }}",
]
_BLANK = dict.fromkeys(["estimate", "low", "high", "unbiased", "voters_with_budget", "change"])
_BLANK |= {"updated": False, "status": "ok", "active": 1000, "votes": 0, "ones": 0, "reports": 50, "epsilon_spent": 2}
_BLANK |= {"top": [], "quantiles": [], "bins": [], "metric": "test", "segment": ""}


def interval(estimate, margin):
    return {"estimate": estimate, "low": estimate - margin, "high": estimate + margin}


def row(epoch, estimate=None, margin=0.01, **fields):
    return _BLANK | {"epoch": epoch} | ({} if estimate is None else interval(estimate, margin)) | fields


def rows(estimates, margin=0.01, **fields):
    """Return a row for each epoch. An estimate of None is an epoch with no data."""
    return [
        row(epoch, estimate, margin, status="no-data" if estimate is None else "ok", **fields)
        for epoch, estimate in enumerate(estimates, start=1)
    ]


def move(before, after, what=""):
    return {"what": what, "before": before, "after": after}


def leaders(shares, margin=0.02):
    ranked = sorted(shares.items(), key=lambda pair: -pair[1])
    return [{"item": item} | interval(share, margin) for item, share in ranked]


def spread(median, **fields):
    """Return the fields of a distribution with the edges 100, 200 and 400, whose median is in the second bin.

    They are as release 0.2.0 wrote them, with the last edge for a quantile that is beyond it.
    """
    ends, shares = [-math.inf, 100, 200, 400, math.inf], [0.3, 0.4, 0.2, 0.1]
    bins = [{"above": ends[n], "at_most": ends[n + 1]} | interval(share, 0.03) for n, share in enumerate(shares)]
    quantiles = [
        {"quantile": 0.5, "estimate": median, "low": 100, "high": 200},
        {"quantile": 0.95, "estimate": 400, "low": 400, "high": math.inf},
    ]
    return {"bins": bins, "quantiles": quantiles} | fields


def publish(folder, keys, final, provisional=None):
    """Write these rows. With provisional ones, even none, the folder is one of devices."""
    study = _write_study(folder, keys)
    name = "metric_estimate" if study.is_divided or study.statistic.edges else "estimate"
    schema = avro_schema(name, with_received=provisional is not None)
    files = {"estimates.avro": final}
    if provisional is not None:
        files["provisional/estimates.avro"] = provisional
        Path(folder, "provisional").mkdir()
        Path(folder, BULLETIN_FILE).write_text("{}")
    own = stamp(study.fingerprint) | {"received": 1.0}
    for path, records in files.items():
        with Path(folder, path).open("wb") as file:
            stamped = (own | {"start": start_text(study.epochs.start_of(each["epoch"]))} | each for each in records)
            fastavro.writer(file, schema, stamped)
        with Path(folder, path).with_name("changes.csv").open("w", newline="", encoding="utf-8") as file:
            table = csv.DictWriter(
                file, ["epoch", "metric", "segment", "what", "before", "after"], extrasaction="ignore"
            )
            table.writeheader()
            table.writerows(each | each["change"] for each in records if each["change"])
    return Path(folder)


def follow(folder, keys, world):
    """Write what the protocol makes of a world."""
    study = parse_study(keys)
    return publish_readings(folder, keys, world.follow(study.plan(), label=study.noise_label)[1])


def publish_readings(folder, keys, readings):
    study = _write_study(folder, keys)
    Path(folder, "answers").mkdir()
    with Path(folder, "answers/all.avro").open("wb") as file:
        schema = avro_schema("weighted_oracle" if study.is_adaptive else "oracle")
        write_avro(file, schema, oracle_records(readings), study.fingerprint)
    for name, content in public_tables(study, to_estimates(study, readings)).items():
        Path(folder, name).write_bytes(content)
    return Path(folder)


def _write_study(folder, keys):
    study = parse_study(keys)
    Path(folder).mkdir(parents=True)
    Path(folder, "study.json").write_bytes(PublicStudy.of(study, study.terms, study.plan()).encode())
    return study


def divided_keys(count, **keys):
    metrics = [
        {"name": "crashes", "value": "event", "kind": "rate", "one_of": ["crash"]},
        {"name": "latency", "value": "ms", "kind": "distribution", "edges": [100, 200, 400], "quantiles": [0.5, 0.95]},
        {"name": "screens", "value": "screen", "kind": "frequency", "dictionary": ["home", "cart"]},
    ]
    plain = worlds.adaptive_keys(count, input={}, metrics=metrics, segments={"os": "any"})
    return {key: value for key, value in plain.items() if key != "statistic"} | keys


def long_study(folder, epochs=10_000, spike=6543, segments=("ios", "android")):
    """Hours of three metrics. Crashes are near 5%, but 40% in the one hour `spike`."""
    keys = divided_keys(epochs, epochs={"start": "2024-01-01T00:00:00Z", "length": "1h", "count": epochs})
    wobbles = np.random.default_rng(0).normal(0, 0.002, (epochs, 1 + len(segments))).tolist()
    final = []
    for epoch, own in enumerate(wobbles, start=1):
        for segment, wobble in zip(["", *(f"os={name}" for name in segments)], own, strict=True):
            moves = {spike: (0.05, 0.4), spike + 1: (0.4, 0.05)}.get(epoch)
            change = moves and {"what": "", "before": moves[0], "after": moves[1]}
            crashes, top = 0.4 if epoch == spike else 0.05 + wobble, {"home": 0.6 + wobble, "cart": 0.3 - wobble}
            final += [
                row(epoch, crashes, metric="crashes", segment=segment, change=change),
                row(epoch, metric="latency", segment=segment, **spread(150 + 1000 * wobble)),
                row(epoch, metric="screens", segment=segment, top=leaders(top)),
            ]
    return publish(folder, keys, final)


def hostile_study(folder):
    """Text that is markup, right-to-left or very long, wherever a user's text can be."""
    items = [*HOSTILE, "x" * 5000]
    metrics = [
        {"name": HOSTILE[1], "value": HOSTILE[0], "kind": "rate", "one_of": items, "where": {HOSTILE[3]: items}},
        {"name": HOSTILE[3], "value": HOSTILE[2], "kind": "frequency", "dictionary": items},
    ]
    keys = divided_keys(3, name=HOSTILE[0], metrics=metrics, segments={HOSTILE[0]: "any"})
    final = []
    for epoch in (1, 2, 3):
        for item, segment in zip(items, ["", *(f"{HOSTILE[0]}={text}" for text in HOSTILE)], strict=True):
            change = {"what": item, "before": 0.0, "after": 0.15} if epoch == 2 else None
            top = leaders({each: 0.05 + n / 25 for n, each in enumerate(items)})
            final.append(row(epoch, 0.2, metric=HOSTILE[1], segment=segment))
            final.append(row(epoch, metric=HOSTILE[3], segment=segment, top=top, change=change))
    return publish(folder, keys, final)


def device_study(folder):
    """Five final days, of which one has no data and one lacks a fifth of its reports, and two provisional ones."""
    final = rows([0.2, 0.21, None, 0.2, 0.22])
    final[4]["received"] = 0.8
    provisional = [row(6, 0.5, 0.05, received=0.9, change=move(0.21, 0.5)), row(7, 0.52, 0.2, received=0.6)]
    return publish(folder, worlds.adaptive_keys(horizon=100), final, provisional)
