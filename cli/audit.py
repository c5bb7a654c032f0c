"""What `audit` prints."""

import json
from dataclasses import asdict
from decimal import ROUND_CEILING, Context
from typing import Any

from ldpstream.cli import terminal
from ldpstream.protocol import paper
from ldpstream.protocol.accountant import audit
from ldpstream.schemas.study import Study


def show_audit(study: Study, as_json: bool) -> None:
    """Print the plan's worst-case loss and its parts."""
    plan = study.plan()
    losses = audit(plan)
    facts: dict[str, Any] = {
        "name": study.name,
        "fingerprint": plan.fingerprint,
        "calibration": study.calibration,
        "epsilon": plan.epsilon,
        "epsilon_spent": losses.epsilon_spent,
        "updates": plan.updates,
        "roles": [
            asdict(role.budget)
            | {"from_votes": role.from_votes, "from_estimates": role.from_estimates, "total": role.total}
            for role in losses.roles
        ],
        "vote": {"one_after_yes": plan.vote.chance(1), "one_after_no": plan.vote.chance(0)},
        "warnings": plan.warnings,
    }
    if study.calibration == "paper":
        facts["theorem"] = asdict(paper.theorem(study.setting))
    terminal.warn(*plan.warnings)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    terminal.say(
        f"{study.name}: over all {plan.epochs:,} epochs, no user can lose more than "
        f"ε = {_rounded_up(losses.epsilon_spent)} of the {plan.epsilon:g} allowed."
    )
    terminal.table(
        ["role", "users", "yes votes", "their loss", "estimates", "their loss", "total"],
        [
            [
                role.budget.role,
                f"{role.budget.share:.1%}",
                str(role.budget.yes_votes),
                _rounded_up(role.from_votes),
                str(role.budget.estimates),
                _rounded_up(role.from_estimates),
                _rounded_up(role.total),
            ]
            for role in losses.roles
        ],
        left=["role"],
    )
    terminal.say(
        "A user has one role for life. This holds for any data, and whatever the center announces.",
        f"Calibration: {study.calibration}. Updates provided for, the first included: {plan.updates}.",
    )
    if promise := facts.get("theorem"):
        terminal.say(
            f"With probability {1 - study.delta:g}, the error is at most {promise['bound']:.3g} of the range "
            f"for as long as changes number at most {promise['changes']}."
        )


def _rounded_up(loss: float) -> str:
    return f"{float(Context(prec=5, rounding=ROUND_CEILING).create_decimal(repr(loss))):g}"
