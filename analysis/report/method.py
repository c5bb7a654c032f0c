"""The figures for the report's last section, on how a study's numbers were made. `method.html` words them."""

import statistics
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from ldpstream.analysis.report.charts import Chart, ValueAxis
from ldpstream.analysis.report.precision import Precision
from ldpstream.analysis.report.series import Interval, Row, Series
from ldpstream.analysis.report.timeline import Timeline
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.parts.roles import Everyone
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule.global_update import threshold
from ldpstream.protocol.schedule.schedulers import scheduler_for


class Method:
    """Turnout, samples, votes and the privacy budget, from everyone's rows of all metrics."""

    def __init__(self, plan: Plan, rows: Sequence[Row], timeline: Timeline) -> None:
        self._plan, self._rows, self._timeline = plan, rows, timeline
        self._users, self._answers = _totals(rows, "active"), _totals(rows, "reports")
        self.limit = rounded_up(max(audit(own).epsilon_spent for own in plan.per_metric))
        self.spent = rounded_up(max((row["epsilon_spent"] for row in rows), default=0))
        self.usual_users = statistics.median_low([users for users in self._users.values() if users] or [0])
        final = (row for row in rows if row["epoch"] <= timeline.closed)
        self.empty_epochs = len({row["epoch"] for row in final if row["status"] == "no-data"})
        self.exhausted_from = next((row["epoch"] for row in rows if row["status"] == "exhausted"), None)
        self.everyone_answers = isinstance(plan.roles, Everyone)
        """Whether all users answer again and again, as in the paper, and not just once each."""
        self.planned_changes = 0 if plan.has_reserve else plan.updates - 1
        """How many changes the plan provides for, or 0 if it has no such limit."""
        self.has_votes = any(row["votes"] for row in rows)
        self.later_samples = max(0, sum(row["updated"] for row in rows) - 1)
        """How many updates followed the first."""

    @property
    def charts(self) -> Iterator[tuple[str, Chart]]:
        """Each chart that applies, under the name by which the template knows it."""
        if not self._rows:
            return
        yield "users", self._chart({"": _exact(self._users)}, Precision(0, is_share=False))
        yield "answers", self._chart({"": _exact(self._answers)}, Precision(0, is_share=False))
        if "received" in self._rows[0]:
            least: dict[int, float] = {}
            for row in self._rows:
                least[row["epoch"]] = min(least.get(row["epoch"], 1), row["received"])
            yield "received", self._chart({"": _exact(least)}, Precision(0, is_share=True))
        if self.has_votes and len(self._plan.per_metric) == 1:
            yield "votes", self._votes()
        if polls := {row["epoch"]: Interval.of(poll) for row in self._rows if (poll := row["voters_with_budget"])}:
            yield "polls", self._chart({"": polls}, Precision.for_margins(polls.values(), is_share=True))

    def _votes(self) -> Chart:
        """Return the share of votes that were yes in each epoch, beside the share that causes an update."""
        rows = [row for row in self._rows if row["votes"]]
        trigger = scheduler_for(self._plan).trigger
        thresholds = {votes: threshold(trigger(votes), votes) for votes in {row["votes"] for row in rows}}
        lines = {
            "signals": _exact({row["epoch"]: row["ones"] / row["votes"] for row in rows}),
            "threshold": _exact({row["epoch"]: min(1, thresholds[row["votes"]]) for row in rows}),
        }
        return self._chart(lines, Precision(1, is_share=True))

    def _chart(self, values: Mapping[str, Mapping[int, Interval]], precision: Precision) -> Chart:
        lines = [Series.of(name, self._timeline.last, by_epoch) for name, by_epoch in values.items()]
        axis = ValueAxis.around(lines, is_share=precision.is_share, steps=3, from_zero=True)
        return Chart(self._timeline, lines, axis, precision, is_small=True)


def _totals(rows: Sequence[Row], field: str) -> Counter[int]:
    totals: Counter[int] = Counter()
    for row in rows:
        totals[row["epoch"]] += row[field]
    return totals


def _exact(figures: Mapping[int, float]) -> dict[int, Interval]:
    return {epoch: Interval.exact(figure) for epoch, figure in figures.items()}
