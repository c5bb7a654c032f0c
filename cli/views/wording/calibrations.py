"""What `plan` and `audit` say that depends on the calibration. Each has one subclass of `Wording`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from ldpstream.cli import terminal
from ldpstream.cli.views.wording.units import amount, duration, every, size, unit_of
from ldpstream.protocol.accountant import RoleLoss, audit, rounded_up
from ldpstream.protocol.calibrations import paper, tuned
from ldpstream.protocol.parts.reserve import MOST_VOTERS_OF_FEW
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.wording import counted
from ldpstream.schemas.study import Study

if TYPE_CHECKING:  # `audit` makes no forecast, and should not wait for what one imports
    from ldpstream.analysis.planning.forecast import Outlook

_QUESTION = 'a randomized yes or no to "has your value changed?"'


@dataclass(frozen=True)
class Wording(ABC):
    """One calibration's words about a study. Where a method is given one outlook of several, it is the first."""

    study: Study
    measure: ClassVar[str]
    """What a forecast error is."""
    hopeless: ClassVar[str]
    """What is said if that error is too large to be of use. It may name the {users} at which it is."""
    spending: ClassVar[tuple[str, ...]] = ()
    """What explains the loss so far, once there is any."""

    @abstractmethod
    def expectation(self, subject: str, outlook: "Outlook") -> str:
        """Return the error to expect with the fewest users, as the end of a sentence."""

    @abstractmethod
    def task(self, role: RoleLoss) -> str:
        """Return what the users who have a role are asked for."""

    def show_details(self, outlooks: Sequence["Outlook"]) -> None:  # noqa: B027
        """Print any tables that go with the forecast."""

    def caveats(self, outlook: "Outlook") -> Iterator[str]:
        """Yield what the forecast supposes, or leaves out."""
        if self.study.expect.active is None:
            yield (
                f"This supposes that every user is active {every(self.study.epochs)}. If not, count only those who "
                "are, or set expect.active to their share."
            )

    def choices(self, outlook: "Outlook") -> Iterator[str]:
        """Yield why the plan lacks a role that its owner may expect."""
        yield from ()

    def theorem(self) -> paper.Theorem | None:
        """Return what is proven of the error, if anything."""
        return None

    def roles(self, plan: Plan) -> Iterator[str]:
        """Yield each role's task and what it costs. Each figure is the most that any metric's users can lose."""
        for by_metric in zip(*(reversed(audit(own).roles) for own in plan.per_metric), strict=True):
            role = max(by_metric, key=lambda each: each.total)
            polls = f"{counted(role.polls, 'poll')} on whether it can still say yes"
            losses = {"watching for changes": role.from_votes, "values": role.from_estimates, polls: role.from_polls}
            parts = [f"{rounded_up(loss)} for {purpose}" for purpose, loss in losses.items() if loss]
            split = f" ({', and '.join(parts)})" if len(parts) > 1 else ""
            yield f"{self.task(role)} Each loses at most ε = {rounded_up(role.total)}{split}."


class _Paper(Wording):
    measure = "a bound"
    hopeless = 'That is more than the whole range, so it promises nothing. Use calibration = "adaptive" instead.'

    def expectation(self, subject: str, outlook: "Outlook") -> str:
        return (
            f"{subject} is off by at most {amount(outlook.metric.statistic, outlook.middle.error)}, as long as it "
            f"changes no more than {counted(outlook.middle.changes, 'time')}. That is a proven bound, which fails with "
            f"a chance of at most {100 * self.study.delta:g}%."
        )

    def task(self, role: RoleLoss) -> str:
        return (
            f"All users send, {every(self.study.epochs)}, {_QUESTION} and a randomized value. At most "
            f"{role.budget.yes_votes:,} of a user's yeses and {role.budget.estimates:,} of its values are real, and "
            "the rest are noise."
        )

    def caveats(self, outlook: "Outlook") -> Iterator[str]:
        for each in outlook.middle.noticed:
            yield f"A change of less than {amount(outlook.metric.statistic, each.change)} may go unnoticed."
        yield from super().caveats(outlook)

    def theorem(self) -> paper.Theorem:
        return paper.theorem(self.study.setting_of(self.study.all_metrics[0]))


class _OneRoleEach(Wording):
    """What `tuned` and `adaptive` share: a user either votes or answers once, and the error is from a model."""

    measure = "an average error"
    hopeless = (
        "With {users} the results would be mostly noise: the error is as large as the changes that you would want to "
        "see. It takes more users, or a larger privacy budget."
    )
    spending = (
        "The figure is this high from the first epoch on, because a user who is asked spends a whole budget at once. "
        "It does not mean that the study has run out: other users are asked later.",
    )

    @abstractmethod
    def _supposed_signal(self, outlook: "Outlook") -> str:
        """Return how the forecast takes the true value to move, such as "jumps 6 times"."""

    def expectation(self, subject: str, outlook: "Outlook") -> str:
        statistic, ((_, first), *others) = outlook.metric.statistic, outlook.by_users.items()
        larger = (f" With {users:,}, expect {size(statistic, most.error)}." for users, most in others[-1:])
        return f"expect {subject} to be off by about {amount(statistic, first.error)} on average.{''.join(larger)}"

    def show_details(self, outlooks: Sequence["Outlook"]) -> None:
        units, supposed = {unit_of(each.metric.statistic) for each in outlooks}, self._supposed_signal(outlooks[0])
        unit = units.pop() if len(units) == 1 else "percentage points, or for a mean in the value's own units"
        terminal.explain("", f"The error depends on how the true value moves. In {unit}, if it:")
        table = [["metric", "users", "never moves", supposed, f"moves {every(self.study.epochs)}"]]
        for outlook in outlooks:
            for users, each in outlook.by_users.items():
                errors = (size(outlook.metric.statistic, e) for e in sorted([each.error, *(each.error_range or ())]))
                table.append([outlook.metric.name, f"{users:,}", *errors])
        headings, *rows = table if self.study.names_metrics else [row[1:] for row in table]
        terminal.table(headings, rows, left=["metric"])
        terminal.explain(
            f"The forecast at the top supposes that it {supposed}. These are averages: some estimates are several "
            "times as far off, above all just after a change. Each is published with its own margin of error."
        )

    def caveats(self, outlook: "Outlook") -> Iterator[str]:
        yield from super().caveats(outlook)
        if self.study.setting_of(outlook.metric).events_per_epoch is None:
            events = f"{tuned.GUESSED_EVENTS} events from each user {every(self.study.epochs)}"
            yield f"It supposes {events}. If not, set expect.events_per_epoch."

    def _voting(self, who: str) -> str:
        often = every(self.study.epochs)
        return f"{who} watch for changes, in turns. They send {_QUESTION} {often}, and may mean yes only once."


class _Tuned(_OneRoleEach):
    def _supposed_signal(self, outlook: "Outlook") -> str:
        changes = tuned.Design.of(self.study.setting_of(outlook.metric)).changes
        return f"jumps {counted(changes, 'time')}{' and drifts' if self.study.expect.drift else ''}"

    def task(self, role: RoleLoss) -> str:
        users, often = f"{100 * role.budget.share:.3g}% of users", every(self.study.epochs)
        if role.budget.yes_votes:
            return self._voting(users)
        if role.budget.role == "panel":
            return f"{users} send just one randomized value in the whole study. A new sample of them is asked {often}."
        return f"{users} are kept to send one randomized value: at the start, or just after a change."

    def show_details(self, outlooks: Sequence["Outlook"]) -> None:
        """Add how soon a change shows: by the quicker of voters and panel while updates last, and then by the panel."""
        super().show_details(outlooks)
        statistic, expected = outlooks[0].metric.statistic, outlooks[0].middle
        slow = {each.epochs: each.change for each in expected.panel_noticed}
        quick = {each.epochs: min(each.change, slow.get(each.epochs, math.inf)) for each in expected.noticed}
        columns = {"smallest change": slow}
        if quick:
            columns = {f"for the first {counted(expected.changes, 'change')}": slow | quick, "for later ones": slow}
        rows = []
        for wait in sorted(slow | quick):
            sizes = (size(statistic, column[wait]) if wait in column else "none" for column in columns.values())
            rows.append([duration(self.study.epochs, wait), *sizes])
        if rows:
            terminal.explain("", f"The smallest change that shows nine times in ten, in {unit_of(statistic)}:")
            terminal.table(["within", *columns], rows)

    def caveats(self, outlook: "Outlook") -> Iterator[str]:
        yield from super().caveats(outlook)
        yield (
            "This calibration relies on `users` and on the guesses under [expect], and cannot correct them later. "
            'If you are unsure of them, use calibration = "adaptive".'
        )

    def choices(self, outlook: "Outlook") -> Iterator[str]:
        if outlook.middle.updates == 1:
            yield "No users are set aside to watch for changes: in this study, larger samples give a smaller error."


class _Adaptive(_OneRoleEach):
    def _supposed_signal(self, outlook: "Outlook") -> str:
        return f"jumps {counted(outlook.middle.changes, 'time')}"

    def task(self, role: RoleLoss) -> str:
        if role.budget.yes_votes:
            users = f"Up to {100 * role.budget.share:.3g}% of users ({MOST_VOTERS_OF_FEW:.0%} if they are few)"
            return self._voting(users if self.study.epochs.count else f"{users} in each horizon")
        return (
            "Most users send just one randomized value in the whole study. A sample of them is asked "
            f"{every(self.study.epochs)}, and a larger one after a change."
        )


WORDINGS: dict[str, type[Wording]] = {"paper": _Paper, "tuned": _Tuned, "adaptive": _Adaptive}
