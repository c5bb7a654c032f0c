"""Large statistical checks of `kind = "frequency"`. docs/accuracy.md has the figures."""

import math
from dataclasses import dataclass

import numpy as np
from targets import Target, command_line, finish

from ldpstream.analysis.simulation.item_users import ItemUsers, zipf
from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.protocol.items import ItemEncoder
from ldpstream.schemas import Study, parse_study

ITEMS = [f"item-{number:05}" for number in range(65_536)]


@dataclass(frozen=True)
class Size:
    """The users in each study (the comparison with unary encoding has a fifth of them), and how much is simulated."""

    users: int
    epochs: int
    """Of a study in which new items arrive."""
    newcomer_seeds: int
    """Studies of new items with a dictionary. One more has none."""
    discovery_seeds: int
    discovery_epochs: tuple[int, ...]


FULL = Size(10**6, epochs=128, newcomer_seeds=3, discovery_seeds=10, discovery_epochs=(1, 12))
SMOKE = Size(5000, epochs=11, newcomer_seeds=1, discovery_seeds=1, discovery_epochs=(1,))


def study_of(epsilon: float, users: int, epochs: int, events: int, expect: dict | None = None, **keys: object) -> Study:
    clock, statistic = {"rounds": events, "count": epochs}, {"kind": "frequency", **keys}
    return parse_study(
        {"name": "bench", "epsilon": epsilon, "users": users, "epochs": clock, "statistic": statistic}
        | {"expect": expect or {}}
    )


def against_unary_encoding(epsilon: float, users: int) -> list[Target]:
    """Compare the error over all items with the known error of optimized unary encoding (Wang et al. 2017)."""
    study, encoder, shares = study_of(epsilon, users, 1, 1, dictionary=ITEMS), ItemEncoder(ITEMS), zipf(len(ITEMS))
    (reading,) = run_protocol(study, ItemUsers(users, 1, ITEMS, lambda _: shares, encoder, 0), 0)
    randomizer, answers = study.plan().randomizer, reading.tally.answers
    estimates = randomizer.debiased_share(randomizer.support(answers, encoder.encode(ITEMS)) / answers.total)
    error = math.sqrt(np.mean((estimates - shares) ** 2))
    ratio = error / math.sqrt(4 * math.exp(epsilon) / math.expm1(epsilon) ** 2 / users)
    bits = (randomizer.size - 1).bit_length()
    print(f"ε = {epsilon}: RMSE {error:.5f}, {ratio:.3f} × optimized unary encoding, {bits} bits an answer")
    return [
        Target(f"ε = {epsilon}: RMSE over optimized unary encoding's", ratio, "≤", 1.25),
        Target(f"ε = {epsilon}: bits in an answer", bits, "≤", 128),
        Target(f"ε = {epsilon}: answers too many or too few", abs(answers.total - users), "≤", 0),
    ]


def newcomers(size: Size, seed: int, dictionary: list[str] | None) -> list[Target]:
    """Three times, a rare item suddenly takes a fifth of the events. It should be listed in that very epoch."""
    random = np.random.default_rng(seed)
    arrivals = dict(
        zip(sorted(random.choice(np.arange(5, size.epochs - 3), 3, replace=False)), (9000, 20_000, 50_000), strict=True)
    )

    def shares(epoch: int) -> np.ndarray:
        now = zipf(len(ITEMS))
        for arrival, item in arrivals.items():
            if arrival <= epoch:
                now *= 0.8
                now[item] += 0.2
        return now

    keys = {"dictionary": dictionary} if dictionary else {}
    study = study_of(1.0, size.users, size.epochs, 100, {"changes": 3, "smallest_change": 0.2}, **keys)
    on_time, worst = 0, 0.0
    for reading in run_protocol(study, ItemUsers(size.users, 100, ITEMS, shares, ItemEncoder(dictionary), seed), seed):
        listed = {int(item[5:]): share.estimate for item, share in reading.result.series.items()}
        truth = shares(reading.epoch)
        on_time += arrivals.get(reading.epoch) in listed
        worst = max([worst, *(abs(estimate - truth[item]) for item, estimate in listed.items())])
    name = f"{'dictionary' if dictionary else 'discovery'}, seed {seed}"
    print(f"{name}: {on_time} of 3 on time, worst error {worst:.4f}")
    return [Target(f"{name}: new items on time", on_time, "≥", 3), Target(f"{name}: worst error", worst, "≤", 0.03)]


def discovery(users: int, seed: int, epochs: int) -> bool:
    """Return whether, with no dictionary, twelve frequent strings are all listed, and none is invented."""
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
    study = study_of(4.0, users, epochs, 1, top=50)
    *_, reading = run_protocol(study, ItemUsers(users, 1, items, lambda _: shares, ItemEncoder(None), seed), seed)
    return set(frequent) <= set(reading.result.series) <= set(items)


def main() -> None:
    size, targets = SMOKE if command_line(__doc__).parse_args().smoke else FULL, []
    for epsilon in (0.5, 1.0, 2.0, 4.0):
        targets += against_unary_encoding(epsilon, size.users // 5)
    for seed in range(size.newcomer_seeds):
        targets += newcomers(size, seed, ITEMS)
    targets += newcomers(size, size.newcomer_seeds, None)
    for epochs in size.discovery_epochs:
        runs = sum(discovery(size.users, seed, epochs) for seed in range(size.discovery_seeds))
        print(f"discovery over {epochs} epochs: all found and none invented in {runs} runs of {size.discovery_seeds}")
        targets.append(Target(f"discovery over {epochs} epochs: share of runs", runs / size.discovery_seeds, "≥", 0.9))
    finish(targets)


if __name__ == "__main__":
    main()
