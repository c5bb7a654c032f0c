"""Large statistical checks of `kind = "frequency"`. Exits with 1 if a target is missed."""

import math
import sys

import numpy as np

from ldpstream.analysis.simulation.item_users import ItemUsers, zipf
from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.protocol.center.oracles import debiased
from ldpstream.protocol.items import ItemEncoder
from ldpstream.schemas import Study, parse_study

ITEMS = [f"item-{number:05}" for number in range(65_536)]


def study_of(epsilon: float, users: int, epochs: int, events: int, expect: dict | None = None, **keys: object) -> Study:
    clock, statistic = {"rounds": events, "count": epochs}, {"kind": "frequency", **keys}
    return parse_study(
        {"name": "bench", "epsilon": epsilon, "users": users, "epochs": clock, "statistic": statistic}
        | {"expect": expect or {}}
    )


def against_unary_encoding(epsilon: float, users: int = 200_000) -> bool:
    plan, encoder, shares = (
        study_of(epsilon, users, 1, 1, dictionary=ITEMS).plan(),
        ItemEncoder(ITEMS),
        zipf(len(ITEMS)),
    )
    (reading,) = run_protocol(plan, ItemUsers(users, 1, ITEMS, lambda _: shares, encoder, 0), 0, ITEMS)
    reports = reading.tally.estimates
    estimates = debiased(plan.estimate, plan.estimate.support(reports, encoder.encode(ITEMS)), reports.total)
    error = math.sqrt(np.mean((estimates - shares) ** 2))
    ratio = error / math.sqrt(4 * math.exp(epsilon) / math.expm1(epsilon) ** 2 / users)
    bits = (plan.estimate.size - 1).bit_length()
    print(f"ε = {epsilon}: RMSE {error:.5f}, {ratio:.3f} × optimized unary encoding, {bits} bits a report")
    return ratio <= 1.25 and bits <= 128 and reports.total == users


def newcomers(seed: int, dictionary: list[str] | None) -> bool:
    random = np.random.default_rng(seed)
    arrivals = dict(
        zip(sorted(random.choice(np.arange(5, 125), 3, replace=False)), (9000, 20_000, 50_000), strict=True)
    )

    def shares(epoch: int) -> np.ndarray:
        now = zipf(len(ITEMS))
        for arrival, item in arrivals.items():
            if arrival <= epoch:
                now *= 0.8
                now[item] += 0.2
        return now

    keys = {"dictionary": dictionary} if dictionary else {}
    plan = study_of(1.0, 10**6, 128, 100, {"changes": 3, "smallest_change": 0.2}, **keys).plan()
    on_time, worst = 0, 0.0
    for reading in run_protocol(
        plan, ItemUsers(10**6, 100, ITEMS, shares, ItemEncoder(dictionary), seed), seed, dictionary
    ):
        listed, truth = {int(x.item[5:]): x.estimate for x in reading.leaders}, shares(reading.epoch)
        on_time += arrivals.get(reading.epoch) in listed
        worst = max([worst, *(abs(estimate - truth[item]) for item, estimate in listed.items())])
    print(
        f"{'dictionary' if dictionary else 'discovery'}, seed {seed}: {on_time} of 3 on time, worst error {worst:.4f}"
    )
    return on_time == 3 and worst <= 0.03


def discovery(seed: int, epochs: int) -> bool:
    random = np.random.default_rng(seed)
    letters = list("abcdefghijklmnopqrstuvwxyz0123456789/_")
    frequent = [
        "x",
        "/checkout/payment/step-1",
        "/checkout/payment/step-2",
        "/checkout",
        "café ☕🎉",
        "日本語のエラー八",
    ]
    frequent += ["".join(random.choice(letters, size)) for size in (3, 8, 16, 24, 24, 24)]
    items = frequent + ITEMS
    shares = np.concatenate([np.full(len(frequent), 0.05), (1 - 0.05 * len(frequent)) * zipf(len(ITEMS), 1.0)])
    plan = study_of(4.0, 10**6, epochs, 1, top=50).plan()
    *_, reading = run_protocol(plan, ItemUsers(10**6, 1, items, lambda _: shares, ItemEncoder(None), seed), seed)
    listed = {leader.item for leader in reading.leaders}
    return set(frequent) <= listed <= set(items)


def main() -> None:
    met = [against_unary_encoding(epsilon) for epsilon in (0.5, 1.0, 2.0, 4.0)]
    met += [newcomers(seed, ITEMS) for seed in range(3)] + [newcomers(3, None)]
    for epochs in (1, 12):
        runs = sum(discovery(seed, epochs) for seed in range(10))
        print(f"discovery over {epochs} epochs: all found and none invented in {runs} runs of 10")
        met.append(runs >= 9)
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
