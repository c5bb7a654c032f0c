"""Makes docs/wire-vectors.json. The stored file is a promise: a change to it would spend ε twice mid-study."""

import json
from dataclasses import asdict
from functools import partial

import numpy as np

from ldpstream.protocol.items import ItemEncoder
from ldpstream.protocol.noise import Noise, digest
from ldpstream.protocol.user.activity import History, to_fixed
from ldpstream.protocol.user.randomizers import noisy_answers, noisy_votes
from ldpstream.schemas.bulletins import plan_hash
from ldpstream.schemas.wire import REPORT
from support import worlds

KEY = bytes(range(32))
PAPER = {"calibration": "paper", "expect": {"events_per_epoch": 1000}}
STUDIES = {
    "tuned rate": {"epsilon": 1.0},
    "tuned mean": {"epsilon": 4.0, "statistic": {"kind": "mean", "range": [0, 100]}},
    "tuned dictionary": {"epsilon": 2.0, "statistic": worlds.frequency()},
    "tuned discovery": {"epsilon": 4.0, "statistic": worlds.frequency(None, longest=8)},
    "paper rate": PAPER,
    "paper dictionary": PAPER | {"statistic": worlds.frequency()},
}
USERS = ["0", "device-17", "007", "é☕", "a" * 100, "9f86d081884c7d65"]
SHARES = [{"007": 1.0}, {"cafe\u0301": 0.5, "/home": 0.25, "not in the dictionary": 0.25}]


def vectors():
    return {"key": KEY.hex(), "studies": [_study(name, keys) for name, keys in STUDIES.items()]}


def _study(name, keys):
    study = worlds.study(64, name=name, users=100_000, **keys)
    plan = study.plan()
    return {
        "terms": study.terms,
        "fingerprint": study.fingerprint,
        "dictionary": study.statistic.dictionary,
        "plan": {part: asdict(getattr(plan, part)) for part in ("roles", "vote", "estimate")},
        "plan_hash": plan_hash(plan),
        "cases": [_case(study, plan, user, epoch) for epoch, user in enumerate(USERS, start=1)],
    }


def _case(study, plan, user, epoch):
    digests = digest([user])
    draw, assignments = (
        partial(Noise(KEY, plan.fingerprint).draw, digests, epoch),
        plan.roles.assign(digests, plan.fingerprint),
    )
    if plan.listing:
        given = {"shares": SHARES[epoch % 2]}
        weights, values = (
            np.array([*given["shares"].values()]),
            ItemEncoder(study.statistic.dictionary).encode([*given["shares"]]),
        )
    else:
        given = {"mean": epoch / 8}
        weights, values = np.ones(1), to_fixed(np.array([given["mean"]]))
    rows = np.zeros(len(weights), np.int64)
    value = noisy_answers(
        plan.randomizer, History.of(rows + 1, rows, to_fixed(weights), values).activity, np.ones(1, bool), draw
    )
    report = {"fingerprint": plan.fingerprint, "user": user, "epoch": epoch, "kind": "estimate", "value": value.item()}
    return {
        "user": user,
        "digest": digests.tobytes().hex(),
        "role": plan.roles.budgets[assignments.role[0]].role,
        "turn": assignments.cohort.item(),
        "epoch": epoch,
        "vote_draw": draw("vote").item(),
        "vote_if_no_and_if_yes": noisy_votes(plan.vote, np.array([False, True]), draw("vote")).tolist(),
        **given,
        "body": REPORT.dump_json(report).decode(),
    }


if __name__ == "__main__":
    print(json.dumps(vectors(), indent=1, ensure_ascii=False))
