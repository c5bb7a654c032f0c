"""What `audit` prints."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from decimal import MAX_EMAX, ROUND_CEILING, Context, Decimal
from typing import Any

from ldpstream.cli import terminal
from ldpstream.cli.buckets import public_copy
from ldpstream.cli.views.notice import Setup, show_notice
from ldpstream.cli.views.wording.amendments import amendment_facts, amendments_in_words
from ldpstream.cli.views.wording.calibrations import WORDINGS, Wording
from ldpstream.cli.views.wording.metrics import unprotected
from ldpstream.cli.views.wording.units import duration, epoch_defined, figures
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.wording import counted
from ldpstream.schemas.exposures import exposures, exposures_if_missing
from ldpstream.schemas.study import Study


@dataclass(frozen=True)
class _Folder:
    """What an output folder shows."""

    plan: Plan
    closed: int
    spent: float
    is_from_devices: bool


def show_audit(study: Study, out: str | None, as_json: bool, as_notice: bool = False) -> None:
    """Print the plan's worst-case loss and its parts, or the notice for end users.

    Given an output folder, the plan is that folder's. The warnings are always made afresh, since a stored plan has
    only those that its release knew of, for the [input] that it started with.
    """
    folder, wording = _read_folder(study, out) if out else None, WORDINGS[study.calibration](study)
    fresh = study.plan()
    plan = replace(folder.plan, warnings=fresh.warnings) if folder else fresh
    if plan.editions != fresh.editions:
        plan = replace(
            fresh, warnings=(*fresh.warnings, f"{out} has other amendments. This is the study file's audit.")
        )
    facts, theorem = _facts(study, plan), wording.theorem()
    if theorem:
        facts["theorem"] = asdict(theorem)
    if folder:
        facts |= {"closed_epochs": folder.closed, "epsilon_spent_so_far": folder.spent}
    terminal.warn(*plan.warnings)
    if as_notice:
        show_notice(study, facts["epsilon_spent"], _setup(study, folder), as_json)
        return
    if as_json:
        terminal.print_json(facts)
        return
    most, span = facts["epsilon_spent"], "however long the study runs"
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
    if folder:
        terminal.explain("", " ".join(_so_far(wording, folder)))
    terminal.section("Not protected:", *_not_protected(study, folder))
    terminal.explain("The manual's page on privacy, docs/privacy.md, has the whole list and the proof.")
    terminal.section(
        f'Where the budget goes (calibration = "{study.calibration}"):',
        *wording.roles(plan),
        *(["No user ever does more than one of these."] if len(facts["roles"]) > 1 else []),
        "A user's budget is checked before each answer, so no request can make it spend more.",
    )
    if "metrics" in facts:
        terminal.explain("", "A user answers for one metric at most, and says nothing about the others:")
        rows = [[each["name"], f"{each['share']:.1%}", rounded_up(each["epsilon_spent"])] for each in facts["metrics"]]
        if study.amendments:
            rows = [[*row, _when_asked(own)] for row, own in zip(rows, plan.per_metric, strict=True)]
        terminal.table(["metric", "share of users", "most ε lost", "epochs"][: len(rows[0])], rows, left=["metric"])
    terminal.section("What was asked when, all under that one ε:", *amendments_in_words(study, with_costs=False))
    if theorem:
        terminal.explain(
            "",
            f"The paper proves that the error is at most {figures(100 * theorem.bound)}% of the range, as long as "
            f"the true value changes no more than {counted(theorem.changes, 'time')}. That fails with a chance of "
            f"at most {100 * study.delta:g}%. The privacy limit above never does.",
        )


def _when_asked(plan: Plan) -> str:
    first, last = plan.in_force.start, plan.in_force.stop - 1
    return "none" if last < first else f"{first} on" if last == plan.epochs else f"{first} to {last}"


def _setup(study: Study, folder: _Folder | None) -> Setup | None:
    """Return who adds the noise, if the folder shows it, or the study's epochs are rounds, which devices refuse."""
    if folder:
        return "devices" if folder.is_from_devices else "gateway"
    return "gateway" if study.epochs.rounds else None


def _facts(study: Study, plan: Plan) -> dict[str, Any]:
    """Return the JSON that any plan has. The roles are the first metric's, and the loss is the largest of any."""
    metrics = [
        {"name": metric.name, "share": metric.share, "epsilon_spent": audit(own).epsilon_spent}
        for metric, own in zip(study.all_metrics, plan.per_metric, strict=True)
    ]
    losses = ("from_votes", "from_estimates", "polls", "from_polls", "total")
    return {
        "name": study.name,
        "fingerprint": plan.fingerprint,
        "calibration": study.calibration,
        "epsilon": plan.epsilon,
        "epsilon_spent": max(audit(own).epsilon_spent for own in plan.per_metric),
        "updates": plan.updates,
        "roles": [asdict(role.budget) | {key: getattr(role, key) for key in losses} for role in audit(plan).roles],
        "vote": {"one_after_yes": plan.vote.chance(1), "one_after_no": plan.vote.chance(0)},
        "warnings": plan.warnings,
        "exposed": [asdict(each) for each in (*exposures(study), *exposures_if_missing(study))],
        **({"amendments": list(map(asdict, amendment_facts(study)))} if study.amendments else {}),
    } | ({"metrics": metrics} if study.names_metrics else {})


def _odds(loss: float) -> str:
    """Return e^loss in three figures, and never less than it is."""
    odds = Context(prec=3, rounding=ROUND_CEILING, Emax=MAX_EMAX).plus(Decimal(loss).exp(Context(50, Emax=MAX_EMAX)))
    return f"{odds:,f}" if odds < 10**12 else f"{odds:g}"


def _so_far(wording: Wording, folder: _Folder) -> Iterator[str]:
    yield epoch_defined(wording.study.epochs)
    if folder.closed:
        yield f"After {counted(folder.closed, 'epoch')}, no user has lost more than ε = {rounded_up(folder.spent)}."
    else:
        yield "No epoch has its final estimate yet."
    if folder.is_from_devices:
        yield (
            "Devices may already have answered about later epochs, and a dishonest collector could have asked for "
            "more. The limit above holds even then."
        )
    if folder.spent:
        yield from wording.spending


def _not_protected(study: Study, folder: _Folder | None) -> Iterator[str]:
    yield "Taking part: who is active, and when. Only the values are hidden."
    yield from unprotected(study)
    if exposed := ", ".join(dict.fromkeys(repr(each.column) for each in exposures(study))):
        yield f"That gives away columns which the study is meant to protect: {exposed}."
    if study.segments:
        yield "Any value that a segment follows from. One for the plan that was bought, say, tells who bought one."
    yield from (each.message for each in exposures_if_missing(study))
    if not (folder and folder.is_from_devices):
        yield (
            "The raw events, from whoever runs `run` or `stream`, reads what they print, or reads private/. Only the "
            "output folder's public/ may be published. With --key, it is safe only on the very same rows and [input]."
        )
    if not folder or folder.is_from_devices:
        yield (
            "Where devices send the answers: a device's address, when it calls, and any lasting id. A device whose "
            "data is cleared has its budget again."
        )
    yield (
        "Spending twice. One person under two ids has two budgets. A second study, a second output folder, or a folder "
        "put back from a backup spends ε again."
    )


def _read_folder(study: Study, out: str) -> _Folder:
    from ldpstream.storage.published import Published

    with public_copy(out) as (local, _):
        published = Published(local)
        spent = max((row["epsilon_spent"] for row in published.estimates), default=0.0)
        folder = _Folder(published.public_study.plan, published.closed, spent, published.is_from_devices)
    if folder.plan.fingerprint != study.fingerprint:
        raise InputError(f"{out} belongs to a different study. Give the study file that it was made with.")
    return folder
