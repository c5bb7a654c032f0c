"""Checks a study's alerts as each epoch closes. It reads only answers, so it spends no privacy budget.

An alert on a limit fires when the latest answers are clearly beyond it (`estimators/limits.py`), and is over when later
ones are clearly back. All such alerts divide `delta` among them, their segments and the epochs of a horizon. An alert
on changes fires when one is listed, and is over when it has been undone, or has stood for a while. Either is over if
its segment is gone, as after a rollback.
"""

from collections import defaultdict
from dataclasses import replace
from operator import attrgetter

from ldpstream.protocol.center import Center
from ldpstream.protocol.estimators.limits import beyond
from ldpstream.protocol.estimators.series import Series
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Change, Reading
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.protocol.wording import counted
from ldpstream.schemas.alerts import ANY_CHANGE, Rule
from ldpstream.schemas.study import Metric, Study
from ldpstream.storage.alerts.log import AlertEvent, AlertLog, Subject

_EPOCHS_UNTIL_GONE = 3
"""A small segment may go unpublished for an epoch or two, and come back."""
_EPOCHS_UNTIL_USUAL = 14
"""A change that stands this long is taken for the new level. Otherwise an improvement would fire for ever."""


class Watch:
    """Carries a log through the epochs of one closing, from `first`. Give it each metric's readings in order."""

    def __init__(self, study: Study, log: AlertLog, first: int) -> None:
        self._study, self._log, self._first, self._rules = study, log, first, study.alert_rules
        self._metrics = study.all_metrics
        self._latest, self._absences = log.latest, dict(log.absences)
        self._new: list[AlertEvent] = []
        self._series: dict[Rule, Series] = {}
        for event in log.firing:
            if not self._webhooks(event.subject)[0]:
                self._end(event, first, "it was taken out of the study file")

    def check(self, whole: Reading, center: Center) -> None:
        """Take in an epoch that a metric's center has just closed."""
        metric, readings = self._metrics[whole.tally.metric], (whole, *whole.segments)
        if not (whole.tally.active and (rules := [rule for rule in self._rules if rule.metric == metric.name])):
            return
        for rule in (rule for rule in rules if rule.side):
            covered = [each for each in readings if rule.covers(each.segment)]
            for reading in covered:
                self._check_limit(rule, reading, metric, center, len(covered))
        for reading in readings:
            if reading.change:
                self._check_change(metric, reading, metric.statistic.change_in_units(reading.change))
        self._check_firing(metric.name, whole.epoch, {each.segment for each in readings})

    def log_through(self, last: int, plan: Plan) -> AlertLog:
        """Return the log as it stands once the closing's last epoch is checked."""
        for metric, own in zip(self._metrics, plan.per_metric, strict=True):
            for event in self._firing(metric.name) if own.in_force.stop <= last else ():
                self._end(event, max(self._first, own.in_force.stop), "the metric was retired")
        return AlertLog([*self._log.events, *sorted(self._new, key=attrgetter("epoch"))], self._absences)

    def _check_limit(self, rule: Rule, reading: Reading, metric: Metric, center: Center, segments: int) -> None:
        subject, statistic = Subject(rule.metric, reading.segment, rule.what, rule.name), metric.statistic
        last = self._latest.get(subject)
        is_firing = last is not None and last.state == "firing"
        # Only answers since the last event count, or old ones would fire it again.
        blocks = [b for b in center.recent_answers(reading.segment) if not last or b.last - b.epochs >= last.epoch]
        chance = self._study.delta / center.plan.at(reading.epoch).horizon
        if not is_firing:
            chance /= segments * sum(1 for each in self._rules if each.side)
        if rule not in self._series:
            self._series[rule] = statistic.series(center.plan, [rule.what] if rule.what else []).only(rule.what)
        side, limit = -rule.side if is_firing else rule.side, (rule.limit - statistic.bounds[0]) / statistic.width
        if crossing := beyond(blocks, self._series[rule], limit, side, chance):
            estimate, low, high = map(statistic.in_units, crossing.share.clipped)
            number = statistic.number
            news = (
                f"is {'back ' * is_firing}{'above' if side > 0 else 'below'} {number(rule.limit)}: about "
                f"{number(estimate)} (likely {number(low)} to {number(high)}) "
                f"in the last {counted(crossing.epochs, 'epoch')}"
            )
            event = self._event(subject, reading.epoch, news, is_over=is_firing)
            self._add(replace(event, estimate=estimate, low=low, high=high))

    def _check_change(self, metric: Metric, reading: Reading, change: Change) -> None:
        subject = Subject(metric.name, reading.segment, change.what, ANY_CHANGE)
        if not self._webhooks(subject)[0]:
            return
        last, before = self._latest.get(subject), change.before
        is_over = False
        if last and last.state == "firing" and last.before is not None and last.estimate is not None:
            before = last.before
            is_over = (change.after - (before + last.estimate) / 2) * (last.estimate - before) < 0
        event = self._event(subject, reading.epoch, _moved(metric.statistic, change, is_over=is_over), is_over=is_over)
        self._add(replace(event, estimate=change.after, before=before))

    def _check_firing(self, metric: str, epoch: int, present: set[str]) -> None:
        """End the alerts whose segment is gone, and those on a change that has become usual."""
        by_segment = defaultdict(list)
        for event in self._firing(metric):
            by_segment[event.segment].append(event)
        for segment, events in by_segment.items():
            absent = self._absences.pop(key := f"{metric}\n{segment}", 0) + 1
            if segment not in present and absent < _EPOCHS_UNTIL_GONE:
                self._absences[key] = absent
            for event in events:
                if segment not in present and absent >= _EPOCHS_UNTIL_GONE:
                    self._end(event, epoch, "the segment is gone")
                elif event.rule == ANY_CHANGE and epoch - event.epoch >= _EPOCHS_UNTIL_USUAL:
                    self._end(
                        event, epoch, f"the change was not undone in {_EPOCHS_UNTIL_USUAL} epochs, and is now usual"
                    )

    def _firing(self, metric: str) -> list[AlertEvent]:
        return [each for each in self._latest.values() if each.metric == metric and each.state == "firing"]

    def _webhooks(self, subject: Subject) -> tuple[bool, tuple[str, ...]]:
        """Return whether any rule watches a subject, and the webhooks of those that do."""
        rules = [
            rule
            for rule in self._rules
            if (rule.metric, rule.name) == (subject.metric, subject.rule)
            and rule.covers(subject.segment)
            and rule.what in ("", subject.what)
        ]
        return bool(rules), tuple(sorted({rule.webhook for rule in rules if rule.webhook}))

    def _end(self, firing: AlertEvent, epoch: int, why: str) -> None:
        event = self._event(firing.subject, epoch, f"no longer has an alert ({firing.rule}): {why}", is_over=True)
        self._add(replace(event, webhooks=firing.webhooks))

    def _event(self, subject: Subject, epoch: int, news: str, *, is_over: bool) -> AlertEvent:
        name = f"{subject.metric} ({subject.what})" if subject.what else subject.metric
        when = self._study.epochs.as_written(epoch, self._study.utc_offset)
        message = f"{'Over' if is_over else 'Alert'}, {'epoch ' * isinstance(when, int)}{when}: "
        message += f"{name} for {subject.segment or 'everyone'} {news}."
        return AlertEvent(epoch, *subject, "over" if is_over else "firing", message, self._webhooks(subject)[1])

    def _add(self, event: AlertEvent) -> None:
        self._latest[event.subject] = event
        self._new.append(event)


def _moved(statistic: Statistic, change: Change, *, is_over: bool) -> str:
    return f"went {'back ' * is_over}from {statistic.number(change.before)} to {statistic.number(change.after)}"
