"""What `plan` prints."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from ldpstream.analysis.forecast import Forecast, Needs, Noticed, forecast, needs
from ldpstream.cli import terminal
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.calibrations.tuned import GUESSED_EVENTS
from ldpstream.schemas.study import Study


def show_plan(study: Study, target: float | None, as_json: bool) -> None:
    """Print what to expect of a study."""
    outlook, wanted = forecast(study), None if target is None else needs(study, target)
    if as_json:
        roles = [asdict(role.budget) | {"epsilon": role.total} for role in audit(study.plan()).roles]
        print(json.dumps(asdict(outlook) | {"roles": roles, "needs": wanted and asdict(wanted)}, indent=2))
        return
    terminal.say(
        f"{study.name}: about {study.users:,} users, {study.epochs.count:,} epochs, ε = {study.epsilon:g} in all.",
        "",
        *_outlook(study, outlook),
        "",
        *_division(study),
    )
    if wanted:
        terminal.say("", f"For an error of {target:g}, any one of these will do:", *_needs(study, wanted))


def _outlook(study: Study, outlook: Forecast) -> Iterator[str]:
    if study.calibration == "paper":
        yield (
            f"With probability {1 - study.delta:g}, the paper's theorem bounds the error by {outlook.error:.3g}, "
            f"for up to {outlook.changes} changes."
        )
    else:
        yield f"Expect estimates to be off by about {outlook.error:.2g} on average."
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
    if outlook.hopeless:
        yield "This study is hopeless: its error is as large as the changes it is to show. Try --target-error."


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


def _needs(study: Study, wanted: Needs) -> Iterator[str]:
    options = [
        wanted.users and f"{wanted.users:,} users",
        wanted.epsilon and f"ε = {wanted.epsilon:g}",
        wanted.epoch_factor and wanted.epoch_factor > 1 and f"epochs {wanted.epoch_factor} times as long, and as few",
        wanted.events_per_epoch and f"{wanted.events_per_epoch:,} events for a user in each epoch (the paper's ℓ)",
    ]
    yield from [f"  {option}" for option in options if option] or ["  Nothing will do by itself. Change several."]
