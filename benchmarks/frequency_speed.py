"""Times the tuned frequency randomizer and oracle beside pure-ldp's Hadamard mechanism, in one run.

docs/speed.md has the figures.
"""

import json
import subprocess
import timeit
from pathlib import Path

import numpy as np
from targets import Target, command_line, finish

from ldpstream.analysis.simulation.item_users import ItemUsers, zipf
from ldpstream.protocol.estimators.leaders import oracle_for
from ldpstream.protocol.items import ItemEncoder
from ldpstream.protocol.messages import Bulletin, Counts, Tally
from ldpstream.protocol.noise import Noise, digest
from ldpstream.protocol.schedule.schedulers import scheduler_for
from ldpstream.protocol.user.users import Ledger, Users
from ldpstream.schemas import parse_study


def best_of(work) -> float:
    return min(timeit.repeat(work, number=1, repeat=9))


def ours(epsilon: float, users: int, items: list[str]) -> dict[str, float]:
    """Randomizing includes giving users their roles and drawing keyed noise; a query goes from strings to intervals."""
    keys = {"name": "bench", "epsilon": epsilon, "users": users, "epochs": {"rounds": 1, "count": 1}}
    plan = parse_study(keys | {"statistic": {"kind": "frequency", "dictionary": items}}).plan()
    encoder, digests = ItemEncoder(items), digest(map(str, range(users)))
    activity = ItemUsers(users, 1, items, lambda _: zipf(len(items)), encoder, 0).draw(1, np.arange(users))
    noise, update = Noise(bytes(range(32)), plan.fingerprint), Bulletin(1).with_update()

    def randomize():
        return Users(plan, noise, digests, Ledger.blank(plan, digests)).answer(update, activity)

    answers = randomize()
    evidence, _ = scheduler_for(plan).end_epoch(Tally(1, users, answers=Counts.of(answers)))
    assert evidence.answers.total == users

    def query():
        oracle = oracle_for(plan)
        oracle.add(evidence)
        return oracle.ask(encoder.encode(items))

    return {"randomize": best_of(randomize), "aggregate": best_of(lambda: Counts.of(answers)), "query": best_of(query)}


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("python", help="an interpreter that has pure-ldp installed")
    given, targets = parser.parse_args(), []
    users, size = (1000, 64) if given.smoke else (200_000, 65_536)
    for epsilon in (1.0, 4.0):
        command = [given.python, Path(__file__).with_name("pure_ldp_speed.py"), epsilon, users, size]
        theirs = json.loads(subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE).stdout)
        for step, seconds in ours(epsilon, users, [f"item-{number:05}" for number in range(size)]).items():
            name, times = f"ε = {epsilon}, {step}", theirs[step] / seconds
            print(f"{name}: {seconds * 1e3:.1f} ms against {theirs[step] * 1e3:.0f} ms, {times:.1f} ×")
            targets.append(Target(f"{name}: speed over pure-ldp's", times, "≥", 10))
    finish(targets)


if __name__ == "__main__":
    main()
