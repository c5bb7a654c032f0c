"""Times the tuned frequency randomizer and oracle beside pure-ldp's Hadamard mechanism, in one run.

Usage: frequency_speed.py PYTHON, where PYTHON has pure-ldp installed. Exits with 1 if a ratio is below 10.
"""

import json
import subprocess
import sys
import timeit
from pathlib import Path

import numpy as np

from ldpstream.analysis.simulation.item_users import ItemUsers, zipf
from ldpstream.protocol.center.global_update import GlobalUpdate
from ldpstream.protocol.center.trackers import oracle_for
from ldpstream.protocol.items import ItemEncoder
from ldpstream.protocol.messages import Bulletin, Counts, Tally
from ldpstream.protocol.noise import Noise, digest
from ldpstream.protocol.user.users import Ledger, Users
from ldpstream.schemas import parse_study

REPORTS, ITEMS = 200_000, [f"item-{number:05}" for number in range(65_536)]


def best_of(work) -> float:
    return min(timeit.repeat(work, number=1, repeat=9))


def ours(epsilon: float) -> dict[str, float]:
    """Randomizing includes seating users and drawing keyed noise; a query goes from strings to intervals."""
    keys = {"name": "bench", "epsilon": epsilon, "users": REPORTS, "epochs": {"rounds": 1, "count": 1}}
    plan = parse_study(keys | {"statistic": {"kind": "frequency", "dictionary": ITEMS}}).plan()
    encoder, digests = ItemEncoder(ITEMS), digest(map(str, range(REPORTS)))
    activity = ItemUsers(REPORTS, 1, ITEMS, lambda _: zipf(len(ITEMS)), encoder, 0).draw(1, np.arange(REPORTS))
    noise, decision = Noise(bytes(range(32)), plan.fingerprint), Bulletin(1).with_update()

    def randomize():
        return Users(plan, noise, digests, Ledger.blank(plan, digests)).estimate(decision, activity)

    reports = randomize()
    evidence, _ = GlobalUpdate(plan).end_epoch(Tally(1, REPORTS, estimates=Counts.of(reports)))
    assert evidence.reports.total == REPORTS

    def query():
        oracle = oracle_for(plan)
        oracle.add(evidence)
        return oracle.ask(encoder.encode(ITEMS))

    return {"randomize": best_of(randomize), "aggregate": best_of(lambda: Counts.of(reports)), "query": best_of(query)}


def main() -> None:
    ratios = []
    for epsilon in (1.0, 4.0):
        command = [sys.argv[1], Path(__file__).with_name("pure_ldp_speed.py"), epsilon, REPORTS, len(ITEMS)]
        theirs = json.loads(subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE).stdout)
        for step, seconds in ours(epsilon).items():
            ratios.append(theirs[step] / seconds)
            print(
                f"ε = {epsilon}, {step}: {seconds * 1e3:.1f} ms against {theirs[step] * 1e3:.0f} ms, {ratios[-1]:.1f} ×"
            )
    sys.exit(min(ratios) < 10)


if __name__ == "__main__":
    main()
