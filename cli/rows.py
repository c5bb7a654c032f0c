"""How estimates are shown in a terminal."""

import math
from collections.abc import Iterator, Sequence

from ldpstream.cli import terminal
from ldpstream.schemas.records import Estimate, start_text
from ldpstream.schemas.statistic import Statistic
from ldpstream.schemas.study import Study

_MOST_CHANGES = 10


def show_estimates(study: Study, rows: Sequence[Estimate]) -> None:
    """Print some rows."""
    summary = {"frequency": ["leaders"], "distribution": ["quantiles"]}.get(study.statistic.kind)
    headings = ["metric", "estimate"] if study.metrics else summary or ["estimate", "low", "high"]
    terminal.table(
        ["epoch", "start", *headings, "updated", "status"],
        [
            [
                str(row.epoch),
                start_text(row.start).removesuffix("T00:00:00Z"),
                *([row.metric, in_words(study, row)] if study.metrics else _cells(study, row)),
                "yes" * row.updated,
                row.status,
            ]
            for row in rows
        ],
        left=["status", "leaders", "quantiles", *headings * bool(study.metrics)],
    )


def in_words(study: Study, row: Estimate) -> str:
    """Return an estimate with its interval, or its first leaders, or its quantiles."""
    first, *bounds = _cells(study, row)
    return f"{first} ({bounds[0]} to {bounds[1]})" if any(bounds) else first


def changes_in_words(study: Study, rows: Sequence[Estimate]) -> Iterator[str]:
    """Yield the latest changes: for each epoch and metric, the segment that moved the most."""
    largest: dict[tuple[int, str], tuple[float, str]] = {}
    for row, change in ((row, row.change) for row in rows if row.change):
        statistic = _statistic(study, row)
        before, after = (_number(statistic, each) for each in (change.before, change.after))
        subject = row.metric + f" ({change.what})" * bool(change.what)
        line = f"Epoch {row.epoch}: {subject} went from {before} to {after} for {row.segment or 'everyone'}."
        # A segment is named in everyone's place only if it moved clearly more.
        size = abs(change.after - change.before) * (1 if row.segment else 2)
        largest[row.epoch, row.metric] = max(largest.get((row.epoch, row.metric), (0.0, "")), (size, line))
    yield from [line for _, line in largest.values()][-_MOST_CHANGES:]


def _statistic(study: Study, row: Estimate) -> Statistic:
    return next((metric for metric in study.metrics if metric.name == row.metric), study.statistic)


def _cells(study: Study, row: Estimate) -> list[str]:
    statistic = _statistic(study, row)
    if statistic.kind == "frequency":
        return [", ".join(f"{leader.item} {leader.estimate:.1%}" for leader in row.top[:3])]
    if statistic.kind == "distribution":
        return [", ".join(f"p{100 * each.quantile:g} {each.estimate:.4g}" for each in row.quantiles)]
    return ["" if number is None else _number(statistic, number) for number in (row.estimate, row.low, row.high)]


def _number(statistic: Statistic, number: float) -> str:
    return f"{number:.{max(0, 3 - math.floor(math.log10(statistic.width)))}f}"
