"""What `audit` prints."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from decimal import MAX_EMAX, ROUND_CEILING, Context, Decimal
from typing import Any

from ldpstream.cli import terminal
from ldpstream.cli.buckets import public_copy
from ldpstream.cli.views.wording.caveats import unprotected
from ldpstream.cli.views.wording.roles import roles_in_words
from ldpstream.cli.views.wording.units import counted, duration, epoch_defined, figures
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.calibrations import paper
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.study import Study


@dataclass(frozen=True)
class _Record:
    """What an output folder shows."""

    plan: Plan
    closed: int
    spent: float
    is_from_devices: bool


def show_audit(study: Study, out: str | None, as_json: bool) -> None:
    """Print the plan's worst-case loss and its parts."""
    record = _record(study, out) if out else None
    plan = record.plan if record else study.plan()
    losses = audit(plan)
    by_metric = dict(zip(study.metric_names, (audit(own).epsilon_spent for own in plan.per_metric), strict=True))
    facts: dict[str, Any] = {
        "name": study.name,
        "fingerprint": plan.fingerprint,
        "calibration": study.calibration,
        "epsilon": plan.epsilon,
        "epsilon_spent": (most := max(by_metric.values())),
        "updates": plan.updates,
        "roles": [
            asdict(role.budget)
            | {
                "from_votes": role.from_votes,
                "from_estimates": role.from_estimates,
                "polls": role.polls,
                "from_polls": role.from_polls,
                "total": role.total,
            }
            for role in losses.roles
        ],
        "vote": {"one_after_yes": plan.vote.chance(1), "one_after_no": plan.vote.chance(0)},
        "warnings": plan.warnings,
    }
    if study.metrics:
        shares = zip(by_metric.items(), study.shares, strict=True)
        facts["metrics"] = [{"name": name, "share": share, "epsilon_spent": loss} for (name, loss), share in shares]
    if study.calibration == "paper":
        facts["theorem"] = asdict(paper.theorem(study.setting))
    if record:
        facts |= {"closed_epochs": record.closed, "epsilon_spent_so_far": record.spent}
    terminal.warn(*plan.warnings)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    span = "however long the study runs"
    if study.epochs.count:
        span = f"over the study's {duration(study.epochs, study.epochs.count)}"
    terminal.explain(
        f"{study.name}: no user can lose more than ε = {rounded_up(most)} of the {rounded_up(plan.epsilon)} allowed, "
        f"{span}.",
        "",
        "ε is the privacy budget, and less is more private. If one user's values were different, in any way, the "
        f"chance of any published results would change by a factor of at most {_odds(most)} (e to the power ε). That "
        "holds for any data and any number of users, apart from what is listed below.",
    )
    if record:
        terminal.explain("", " ".join(_so_far(study, record)))
    terminal.section("Not protected:", *_not_protected(study, record))
    terminal.explain("The manual's page on privacy, docs/privacy.md, has the whole list and the proof.")
    terminal.section(
        f'Where the budget goes (calibration = "{study.calibration}"):',
        *roles_in_words(study, plan),
        *["No user ever does more than one of these."] * (len(losses.roles) > 1),
        "A user's budget is checked before each answer, so no request can make it spend more.",
    )
    if study.metrics:
        terminal.explain("", "Each user is given one metric for life, and says nothing about the others:")
        rows = [[each["name"], f"{each['share']:.1%}", rounded_up(each["epsilon_spent"])] for each in facts["metrics"]]
        terminal.table(["metric", "share of users", "most ε lost"], rows, left=["metric"])
    if promise := facts.get("theorem"):
        terminal.explain(
            "",
            f"The paper proves that the error is at most {figures(100 * promise['bound'])}% of the range, as long as "
            f"the true value changes no more than {counted(promise['changes'], 'time')}. That fails with a chance of "
            f"at most {100 * study.delta:g}%. The privacy limit above never does.",
        )


def _odds(loss: float) -> str:
    """Return e^loss in three figures, and never less than it is."""
    odds = Context(prec=3, rounding=ROUND_CEILING, Emax=MAX_EMAX).plus(Decimal(loss).exp(Context(50, Emax=MAX_EMAX)))
    return f"{odds:,f}" if odds < 10**12 else f"{odds:g}"


def _so_far(study: Study, record: _Record) -> Iterator[str]:
    yield epoch_defined(study.epochs)
    if record.closed:
        yield f"After {counted(record.closed, 'epoch')}, no user has lost more than ε = {rounded_up(record.spent)}."
    else:
        yield "No epoch has its final estimate yet."
    if record.is_from_devices:
        yield (
            "Devices may already have answered about later epochs, and a dishonest collector could have asked for "
            "more. The limit above holds even then."
        )
    if record.spent and study.calibration != "paper":
        yield (
            "The figure is this high from the first epoch on, because a user who is asked spends a whole budget at "
            "once. It does not mean that the study has run out: other users are asked later."
        )


def _not_protected(study: Study, record: _Record | None) -> Iterator[str]:
    yield "Taking part: who is active, and when. Only the values are hidden."
    yield from unprotected(study)
    if any(own.input.fill is None for own in study.per_metric):
        key = "each metric's fill" if study.metrics else "input.fill"
        yield f"That a value is missing, since its user then does not take part. In event files, {key} prevents that."
    if not (record and record.is_from_devices):
        yield (
            "The raw events, from whoever runs `run` or `stream`, reads what they print, or reads private/. Only the "
            "output folder's public/ may be published. With --key, it is safe only on the very same rows and [input]."
        )
    if not record or record.is_from_devices:
        yield (
            "Where devices send the answers: a device's id, its address, and when it calls. A device whose data is "
            "cleared has its budget again."
        )
    yield (
        "Spending twice. One person under two ids has two budgets. A second study, a second output folder, or a folder "
        "put back from a backup spends ε again."
    )


def _record(study: Study, out: str) -> _Record:
    from ldpstream.storage.published import Published

    with public_copy(out) as (local, _):
        published = Published(local)
        spent = max((row["epsilon_spent"] for row in published.estimates), default=0.0)
        record = _Record(published.public_study.plan, published.closed, spent, published.is_from_devices)
    if record.plan.fingerprint != study.fingerprint:
        raise InputError(f"{out} belongs to a different study. Give the study file that it was made with.")
    return record
