"""What each user is asked for, and what that costs, as `plan` and `audit` tell it."""

from collections.abc import Iterator

from ldpstream.cli.views.wording.units import counted, every
from ldpstream.protocol.accountant import RoleLoss, audit, rounded_up
from ldpstream.protocol.parts.reserve import MOST_VOTERS_OF_FEW
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.study import Study

_QUESTION = 'a randomized yes or no to "has your value changed?"'


def roles_in_words(study: Study, plan: Plan) -> Iterator[str]:
    """Yield a sentence or two for each role. Each figure is the most that any metric's users can lose."""
    for by_metric in zip(*(reversed(audit(own).roles) for own in plan.per_metric), strict=True):
        role = max(by_metric, key=lambda each: each.total)
        yield f"{_task(study, role)} Each loses at most ε = {rounded_up(role.total)}{_parts(role)}."


def _task(study: Study, role: RoleLoss) -> str:
    budget, often = role.budget, every(study.epochs)
    users = f"{100 * budget.share:.3g}% of users"
    if budget.yes_votes and budget.estimates:
        return (
            f"All users send, {often}, {_QUESTION} and a randomized value. At most {budget.yes_votes:,} of a user's "
            f"yeses and {budget.estimates:,} of its values are real, and the rest are noise."
        )
    if budget.yes_votes:
        if study.is_adaptive:
            users = f"Up to {users} ({MOST_VOTERS_OF_FEW:.0%} if they are few)"
            users += " in each horizon" * (not study.epochs.count)
        return f"{users} watch for changes, in turns. They send {_QUESTION} {often}, and may mean yes only once."
    if study.is_adaptive:
        return (
            f"Most users send just one randomized value in the whole study. A sample of them is asked {often}, and a "
            "larger one after a change."
        )
    if budget.role == "panel":
        return f"{users} send just one randomized value in the whole study. A new sample of them is asked {often}."
    return f"{users} are kept to send one randomized value: at the start, or just after a change."


def _parts(role: RoleLoss) -> str:
    parts = [
        f"{rounded_up(loss)} for {purpose}"
        for loss, purpose in (
            (role.from_votes, "watching for changes"),
            (role.from_estimates, "values"),
            (role.from_polls, f"{counted(role.polls, 'poll')} on whether it can still say yes"),
        )
        if loss
    ]
    return f" ({', and '.join(parts)})" if len(parts) > 1 else ""
