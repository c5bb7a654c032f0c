"""What `audit` prints."""

import json
from dataclasses import asdict
from typing import Any

from ldpstream.cli import terminal
from ldpstream.cli.notes import unprotected
from ldpstream.cli.public_copy import public_copy
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.calibrations import paper
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.study import Study


def show_audit(study: Study, out: str | None, as_json: bool) -> None:
    """Print the plan's worst-case loss and its parts."""
    plan, closed = _progress(study, out) if out else (study.plan(), [])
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
    if out:
        facts |= {
            "closed_epochs": closed[-1]["epoch"] if closed else 0,
            "epsilon_spent_so_far": max((row["epsilon_spent"] for row in closed), default=0.0),
        }
    terminal.warn(*plan.warnings)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    span = f"over all {plan.epochs:,} epochs" if study.epochs.count else "however long the study runs"
    terminal.say(
        f"{study.name}: {span}, no user can lose more than ε = {rounded_up(most)} of the {plan.epsilon:g} allowed."
    )
    rows = [
        [
            role.budget.role,
            f"{role.budget.share:.1%}",
            _spending(role.budget.yes_votes, role.from_votes),
            _spending(role.budget.estimates, role.from_estimates),
            _spending(role.polls, role.from_polls),
            rounded_up(role.total),
        ]
        for role in losses.roles
    ]
    terminal.table(["role", "users", "yes votes", "estimates", "polls", "total ε"], rows, left=["role"])
    terminal.say(
        "A user has one role for life. This holds for any data, and whatever the center announces.",
        "Calibration: adaptive. Roles are given out as the study goes, so the voters' share is the most that it can be."
        if study.is_adaptive
        else f"Calibration: {study.calibration}. Updates provided for, the first included: {plan.updates}.",
    )
    if study.metrics:
        terminal.say("A user also has one metric for life, and says nothing about the others:")
        rows = [[each["name"], f"{each['share']:.1%}", rounded_up(each["epsilon_spent"])] for each in facts["metrics"]]
        terminal.table(["metric", "users", "total ε"], rows, left=["metric"])
    terminal.say(*unprotected(study))
    if out:
        terminal.say(
            f"After {facts['closed_epochs']:,} epochs, "
            f"no user has lost more than {rounded_up(facts['epsilon_spent_so_far'])}."
        )
    if promise := facts.get("theorem"):
        terminal.say(
            f"With probability {1 - study.delta:g}, the error is at most {promise['bound']:.3g} of the range "
            f"for as long as changes number at most {promise['changes']}."
        )


def _spending(count: int, loss: float) -> str:
    return f"{count} (ε {rounded_up(loss)})" if count else "-"


def _progress(study: Study, out: str) -> tuple[Plan, list[dict[str, Any]]]:
    from ldpstream.storage.published import Published

    with public_copy(out) as (local, _):
        published = Published(local)
    if published.public_study.plan.fingerprint != study.fingerprint:
        raise InputError(f"{out} belongs to a different study. Give the study file that it was made with.")
    return published.public_study.plan, published.estimates
