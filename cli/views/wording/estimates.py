"""How estimates are shown in a terminal."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from ldpstream.cli import terminal
from ldpstream.protocol.results import Change
from ldpstream.schemas.records import Estimate, start_text
from ldpstream.schemas.statistic_keys import StatisticKeys
from ldpstream.schemas.study import Study

AFRESH = "measured afresh"
_STATUSES = {"ok": "", "no-data": "no data", "exhausted": "may miss changes"}
_MOST_CHANGES = 10
_CLEARLY_MORE = 1.3


def show_estimates(study: Study, rows: Sequence[Estimate]) -> None:
    """Print some rows."""
    summary = {"frequency": ["most frequent"], "distribution": ["quantiles"]}.get(study.statistic.kind)
    headings = ["metric", "estimate (95% interval)"] if study.metrics else summary or ["estimate", "95% interval"]
    terminal.table(
        ["epoch", "start", *headings, "note"],
        [
            [
                str(row.epoch),
                start_text(row.start).removesuffix("T00:00:00Z"),
                *([row.metric, in_words(study, row)] if study.metrics else _cells(study, row)),
                note_on(row),
            ]
            for row in rows
        ],
        left=["note", "most frequent", "quantiles", *headings * bool(study.metrics)],
    )


def note_on(row: Estimate) -> str:
    """Return what is unusual about a row, if anything."""
    return ", ".join(filter(None, [AFRESH * row.updated, _STATUSES[row.status]]))


def in_words(study: Study, row: Estimate) -> str:
    """Return an estimate with its interval, or its first leaders, or its quantiles."""
    first, *interval = _cells(study, row)
    return f"{first} ({interval[0]})" if any(interval) else first


def changes_in_words(study: Study, rows: Sequence[Estimate]) -> Iterator[str]:
    """Yield the latest changes: for each epoch and metric, everyone's, and that of the segment that moved the most."""
    changed: dict[tuple[int, str], list[tuple[Estimate, Change]]] = defaultdict(list)
    for row in rows:
        if row.change:
            changed[row.epoch, row.metric].append((row, row.change))
    for row, change in [each for own in list(changed.values())[-_MOST_CHANGES:] for each in _telling(own)]:
        before, after = (_number(_statistic(study, row), each) for each in (change.before, change.after))
        subject = row.metric + f" ({change.what})" * bool(change.what)
        yield f"Epoch {row.epoch}: {subject} went from {before} to {after} for {row.segment or 'everyone'}."


def _telling(changes: list[tuple[Estimate, Change]]) -> list[tuple[Estimate, Change]]:
    """A segment that only moved along with everyone is left out."""
    everyone = [(row, change) for row, change in changes if not row.segment]
    least = _CLEARLY_MORE * _size(everyone[0][1]) if everyone else 0
    segments = [(row, change) for row, change in changes if row.segment and _size(change) >= least]
    return everyone + sorted(segments, key=lambda pair: _size(pair[1]))[-1:]


def _size(change: Change) -> float:
    return abs(change.after - change.before)


def _statistic(study: Study, row: Estimate) -> StatisticKeys:
    return next((metric for metric in study.metrics if metric.name == row.metric), study.statistic)


def _cells(study: Study, row: Estimate) -> list[str]:
    statistic = _statistic(study, row)
    if statistic.kind == "frequency":
        return [", ".join(f"{leader.item} {leader.estimate:.1%}" for leader in row.top[:3])]
    if statistic.kind == "distribution":
        return [", ".join(f"p{100 * each.quantile:g} {each.estimate:.4g}" for each in row.quantiles)]
    if row.estimate is None or row.low is None or row.high is None:
        return ["", ""]
    return [_number(statistic, row.estimate), f"{_number(statistic, row.low)} to {_number(statistic, row.high)}"]


def _number(statistic: StatisticKeys, number: float) -> str:
    places = 3 - math.floor(math.log10(statistic.width))
    return f"{number:.{max(0, places)}f}" if statistic.kind == "mean" else f"{number:.{places - 2}%}"
