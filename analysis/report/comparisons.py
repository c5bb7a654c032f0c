"""The report's comparisons: each focus, and a metric's latest period against the one before."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from ldpstream.analysis.results.answers import MetricAnswers, Period
from ldpstream.analysis.results.comparisons import Comparison, comparison, labels_of
from ldpstream.analysis.results.periods import Calendar
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.parts.editions import Focus
from ldpstream.protocol.segments import OTHER_SEGMENT

_DAYS, _EPOCHS = (7, 28, 91), (1, 4, 16, 64)
"""The lengths that a period may have: whole weeks if epochs fit into those, so that weekdays cancel."""
_ENOUGH_ANSWERS = 400
_MOST_FOCUSES = 6


@dataclass(frozen=True)
class Compared:
    """A comparison, with the epochs that it is of."""

    first: int
    last: int
    comparison: Comparison
    is_focus: bool

    @property
    def sentence(self) -> str:
        """The comparison's. That of a focus may begin with a user's text, which keeps its case."""
        text = self.comparison.sentence
        return text if self.is_focus else text[0].upper() + text[1:]


def period_length(answers: MetricAnswers, calendar: Calendar) -> int:
    """Return the epochs in the shortest usual period that has had enough answers, of those that have passed."""
    in_a_day = calendar.epochs.in_a_day or 0
    lengths = [round(days * in_a_day) for days in _DAYS] if in_a_day >= 1 else list(_EPOCHS)
    passed = [length for length in lengths if 2 * length <= calendar.closed] or [max(1, calendar.closed // 2)]
    reports = [row["reports"] for row in answers.rows[""]]
    return next((length for length in passed if sum(reports[-length:]) >= _ENOUGH_ANSWERS), passed[-1])


def against_previous(answers: MetricAnswers, calendar: Calendar, length: int) -> Iterator[Compared]:
    """Yield the latest period against the one before, if both have answers."""
    stop = calendar.closed + 1
    latest, before = (answers.pooled("", range(end - length, end)) for end in (stop, stop - length))
    if latest and before:
        yield from _compared(answers, calendar, (latest, before), ("this period", "the one before"), is_focus=False)


def focuses(answers: MetricAnswers, calendar: Calendar, number: int) -> list[Compared]:
    """Return each segment that has had a focus against the largest other one of its column, the latest first."""
    found = dict[tuple[int, str], tuple[range, str]]()
    ever = dict.fromkeys(each for edition in answers.plan.editions for each in edition.focus)
    for focus in (each for each in ever if each.metric == number and each.answers):
        found |= {(epochs.start, segment): (epochs, other) for segment, other, epochs in _pairs(answers, focus)}
    compared: list[Compared] = []
    for (_, segment), (epochs, other) in sorted(found.items(), reverse=True)[:_MOST_FOCUSES]:
        if sides := answers.side_by_side(segment, other, epochs):
            compared += _compared(answers, calendar, sides, labels_of(segment, other), is_focus=True)
    return compared


def _pairs(answers: MetricAnswers, focus: Focus) -> Iterator[tuple[str, str, range]]:
    """Yield each segment of a focus with what it is compared with (of arms, the first), and its epochs."""
    column = f"{focus.column}="
    firsts = {name: rows[0]["epoch"] for name, rows in answers.rows.items() if name.startswith(column)}
    firsts.pop(column + OTHER_SEGMENT, None)
    is_of_arms = not (focus.only_new or focus.value)
    for segment, first in firsts.items():
        is_new = first >= focus.first and first > min(firsts.values())
        if is_of_arms or segment == f"{column}{focus.value}" or (focus.only_new and is_new):
            epochs = range(start := max(first, focus.first), start + focus.epochs)
            users = {name: answers.of(name).active[answers.of(name).during(epochs)].sum() for name in firsts}
            others = [name for name in firsts if users[name] and (is_of_arms or name != segment)]
            other = min(others, default=segment) if is_of_arms else max(others, key=users.__getitem__, default=segment)
            if other != segment:
                yield segment, other, epochs


def _compared(
    answers: MetricAnswers, calendar: Calendar, sides: tuple[Period, Period], labels: tuple[str, str], *, is_focus: bool
) -> Iterator[Compared]:
    with suppress(InputError):  # a side has no answers
        first, last = sides[0].epochs[[0, -1]].tolist()
        yield Compared(first, last, comparison(answers, calendar, sides, labels), is_focus)
