"""What `plan` prints."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace

from ldpstream.analysis.forecast import Discovered, Forecast, Needs, Noticed, forecast, needs
from ldpstream.cli import terminal
from ldpstream.cli.notes import clamping, unprotected
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.calibrations.tuned import GUESSED_EVENTS
from ldpstream.schemas.study import Study

_SUPPOSED_USERS = (10_000, 100_000, 1_000_000)


def show_plan(study: Study, target: float | None, as_json: bool) -> None:
    """Print what to expect of a study. If it does not say how many users it has, do so for several sizes."""
    sizes = [study.users] if study.users else _SUPPOSED_USERS
    metrics = [
        _Metric(name, share, own, {users: forecast(study.with_users(users).per_metric[number]) for users in sizes})
        for number, (name, share, own) in enumerate(
            zip(study.metric_names, study.shares, study.per_metric, strict=True)
        )
    ]
    if as_json:
        facts = [metric.facts(target) for metric in metrics]
        print(json.dumps(facts[0] | ({"metrics": facts} if study.metrics else {}), indent=2))
        return
    size = f"about {study.users:,} users, " if study.users else ""
    span = (
        f"{study.epochs.count:,} epochs" if study.epochs.count else f"no end, a horizon of {study.epochs.span:,} epochs"
    )
    terminal.say(f"{study.name}: {size}{span}, ε = {study.epsilon:g} in all.", "")
    for metric in metrics:
        _show_metric(metric, target, is_one_of_several=len(metrics) > 1)
    terminal.say(*_suppositions(study), *clamping(study), *unprotected(study), "", *_division(study))


@dataclass(frozen=True)
class _Metric:
    name: str
    share: float
    study: Study
    outlooks: dict[int, Forecast]
    """By the whole study's number of users."""

    @property
    def cost(self) -> float:
        """How much larger the other metrics' errors are for giving this one its users."""
        return (1 - self.share) ** -0.5 - 1 if self.share < 1 else 0.0

    def needs(self, target: float | None) -> Needs | None:
        wanted = None if target is None else needs(self.study, target)
        return wanted and replace(wanted, users=wanted.users and math.ceil(wanted.users / self.share))

    def facts(self, target: float | None) -> dict[str, object]:
        wanted, own = self.needs(target), {"name": self.name, "share": self.share, "cost_to_others": self.cost}
        return own | _facts(self.study, self.outlooks) | {"needs": wanted and asdict(wanted)}


def _show_metric(metric: _Metric, target: float | None, *, is_one_of_several: bool) -> None:
    study, outlooks = metric.study, metric.outlooks
    if is_one_of_several:
        terminal.say(
            f"{metric.name} gets {metric.share:.0%} of the users, "
            f"which makes the others' errors {metric.cost:.0%} larger."
        )
    if study.is_adaptive:
        _show_adaptive(study, outlooks)
    else:
        terminal.say(*_outlook(study, *outlooks.values()))
    for users, outlook in outlooks.items():
        terminal.say(*_discovery(users, outlook.discovered))
    if all(outlook.hopeless for outlook in outlooks.values()):
        terminal.say("This study is hopeless: its error is as large as the changes it is to show. Try --target-error.")
    if wanted := metric.needs(target):
        terminal.say("", f"For an error of {target:g}, any one of these will do:", *_needs(study, wanted), "")


def _facts(study: Study, outlooks: dict[int, Forecast]) -> dict[str, object]:
    """With several sizes, the figures are the middle one's, and the range holds them all."""
    ranges = [end for outlook in outlooks.values() for end in outlook.error_range or ()]
    return asdict(list(outlooks.values())[len(outlooks) // 2]) | {
        "error_range": [min(ranges), max(ranges)] if ranges else None,
        "sizes": [{"users": users} | asdict(outlook) for users, outlook in outlooks.items()],
        "roles": [asdict(role.budget) | {"epsilon": role.total} for role in audit(study.plan()).roles],
    }


def _show_adaptive(study: Study, outlooks: dict[int, Forecast]) -> None:
    rows = [
        [f"{users:,}", *(f"{error:.2g}" for error in sorted([outlook.error, *(outlook.error_range or ())]))]
        for users, outlook in outlooks.items()
    ]
    subject = {"frequency": "an item's share", "distribution": "a bin's share"}.get(study.statistic.kind, "estimates")
    changes = next(iter(outlooks.values())).changes
    terminal.say(f"Expect {subject} to be off on average by about this much, if the signal:")
    terminal.table(["users", "holds still", f"jumps {changes} times", "moves in every epoch"], rows)


def _suppositions(study: Study) -> Iterator[str]:
    if study.is_adaptive and study.expect.active is None:
        yield "That supposes that all are active in every epoch. If not, count those who are, or set expect.active."
    if not study.users:
        yield "Give --users N for a size of your own."
    if not study.epochs.count:
        yield "Once most users have stayed for longer than the horizon, errors and intervals grow."
    if study.segments:
        yield "In a segment that has a tenth of the users, errors are about three times as large."


def _discovery(users: int, found: Discovered | None) -> Iterator[str]:
    if found is None:
        return
    start = f"With no dictionary and {users:,} users,"
    if found.lasting is None:
        yield f"{start} no share is large enough to be discovered reliably. Give a dictionary, or lower longest."
    else:
        at_once = f"{found.at_once:.2g}" if found.at_once else "no share is enough"
        yield (
            f"{start} the smallest share that can be discovered is about {found.lasting:.2g}, if it lasts from one "
            f"change to the next (within one epoch: {at_once})."
        )


def _outlook(study: Study, outlook: Forecast) -> Iterator[str]:
    if outlook.error_range is None:
        yield (
            f"With probability {1 - study.delta:g}, the paper's theorem bounds the error by {outlook.error:.3g}, "
            f"for up to {outlook.changes} changes."
        )
    else:
        steady, restless = outlook.error_range
        yield f"Expect estimates to be off by about {outlook.error:.2g} on average, if [expect] is right."
        yield f"That ranges from {steady:.2g} for a signal that holds still to {restless:.2g} for a restless one."
        if study.setting.events_per_epoch is None:
            yield f"That supposes {GUESSED_EVENTS} events for a user in an epoch. If not, set expect.events_per_epoch."
    if outlook.noticed:
        yield f"Voters notice a change of {_sizes(outlook.noticed)}."
    if outlook.panel_noticed:
        yield f"The panel alone shows a change of {_sizes(outlook.panel_noticed)}."
    if outlook.updates > 1:
        yield f"The plan provides for {outlook.updates} updates, the first included."
    elif study.calibration == "tuned":
        yield "Nobody votes, and there is no update after the first: here a fresh panel in each epoch does better."


def _sizes(noticed: Sequence[Noticed]) -> str:
    return ", ".join(
        f"{n.change:.2g} " + ("at once" if n.epochs == 1 else f"within {n.epochs} epochs") for n in noticed
    )


def _division(study: Study) -> Iterator[str]:
    for role in audit(study.plan()).roles:
        budget = role.budget
        parts = [
            f"{rounded_up(loss)} on {count} {thing}{'s' * (count != 1)}"
            for loss, count, thing in (
                (role.from_votes, budget.yes_votes, "yes vote"),
                (role.from_estimates, budget.estimates, "estimate"),
                (role.from_polls, role.polls, "poll"),
            )
            if count
        ]
        yield f"{budget.share:6.1%} {budget.role}: spends ε = {', and '.join(parts)}."
    if study.is_adaptive:
        yield "Users are given these roles as the study goes, and fewer are made voters if that does not pay."


def _needs(study: Study, wanted: Needs) -> Iterator[str]:
    options = [
        wanted.users and f"{wanted.users:,} users",
        wanted.epsilon and f"ε = {wanted.epsilon:g}",
        wanted.epoch_factor and wanted.epoch_factor > 1 and f"epochs {wanted.epoch_factor} times as long, and as few",
        wanted.events_per_epoch and f"{wanted.events_per_epoch:,} events for a user in each epoch (the paper's ℓ)",
    ]
    yield from [f"  {option}" for option in options if option] or ["  Nothing will do by itself. Change several."]
