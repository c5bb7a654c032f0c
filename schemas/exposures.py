"""Which of a study's protected columns are given away by what it leaves public.

Who takes part in an epoch is public, and so are segments. Without private_filter, a user takes part only through rows
that meet its metric's `where` and have a value. So the exact counts of active users tell of the columns in a `where`,
and of which values are missing. If such a column is also one that some metric measures, ε does not cover it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from ldpstream.schemas.column_names import overlap

if TYPE_CHECKING:
    from ldpstream.schemas.study import Metric, Study

_IF_STARTED = "If the study has started, that takes an amendment, or else a new study, which spends ε again."


@dataclass(frozen=True)
class Exposure:
    """A protected column of which something is public. `audit --json` and `check --json` print these fields."""

    column: str
    by: Literal["segment", "where", "missing value"]
    message: str
    """What is given away, and how to prevent it."""


def public_columns(study: "Study") -> list[str]:
    """Return the columns that the guarantee leaves out: the segments, and those in a `where` with no private_filter."""
    filters = (name for metric in study.all_metrics if not metric.private_filter for name in metric.where)
    return list(dict.fromkeys([*study.segments, *filters]))


def protected_columns(study: "Study") -> list[str]:
    """Return the columns that the study means to protect: each metric's value, and the weight."""
    return list(dict.fromkeys(filter(None, [*(metric.column for metric in study.all_metrics), study.input.weight])))


def exposures(study: "Study") -> Iterator[Exposure]:
    """Yield each protected column that a segment, or any metric's public `where`, gives away whatever the events."""
    public_filters = [metric for metric in study.all_metrics if not metric.private_filter]
    for column in protected_columns(study):
        users = [metric for metric in study.all_metrics if metric.column == column]
        purpose = f"the value of {_names(users)}" if users else "input.weight"
        lost = f"so {column!r}, {purpose}, is not protected."
        for segment in (name for name in study.segments if overlap(name, column)):
            found = f"The column {segment!r} is a segment, which is public, {lost}"
            yield Exposure(column, "segment", f"{found} Take it out of [segments]. {_IF_STARTED}")
        if filtered := [metric for metric in public_filters if any(overlap(name, column) for name in metric.where)]:
            found = f"Whether a user has a row that meets the `where` of {_names(filtered)} is public, {lost}"
            yield Exposure(column, "where", f"{found} Set {private_filter_for(study, filtered)}. {_IF_STARTED}")


def missing_value_exposures(study: "Study", metrics: Sequence["Metric"]) -> Iterator[Exposure]:
    """Yield what each of some metrics gives away if any of its values is missing.

    Only the events show whether one is, so these are not among a plan's warnings. A rate with one_of takes an empty
    cell for a value that does not count, so its user still takes part.
    """
    for metric in metrics:
        if not (metric.private_filter or metric.fill is not None or getattr(metric.statistic, "one_of", None)):
            message = (
                f"Whether {metric.column!r} is missing is not protected, since a user takes part only while it has a "
                f"value. Set {private_filter_for(study, [metric])}, or set {metric.key_name('fill')} to "
                "what a missing value stands for."
            )
            yield Exposure(metric.column, "missing value", message)


def exposures_if_missing(study: "Study") -> Iterator[Exposure]:
    """Yield what would be given away by any cell that is missing, for those who have not seen the events."""
    yield from missing_value_exposures(study, study.all_metrics)
    if study.input.weight and (public := [metric for metric in study.all_metrics if not metric.private_filter]):
        found = f"Whether {study.input.weight!r} is missing or 0 is not protected, since such a row is left out."
        yield Exposure(study.input.weight, "missing value", f"{found} Set {private_filter_for(study, public)}.")


def private_filter_for(study: "Study", metrics: Sequence["Metric"]) -> str:
    """Return what to set so that some metrics' filters are protected, to follow the word "set"."""
    place = f"for {_names(metrics)}" if study.names_metrics else "under [statistic]"
    calibration = ' with calibration = "adaptive"' if study.calibration == "paper" else ""
    return f"private_filter = true {place}{calibration}"


def _names(metrics: Iterable["Metric"]) -> str:
    """Return "crashes and latency", or "the statistic" where the study gives it no name."""
    *others, last = (metric.name if metric.is_named else "the statistic" for metric in metrics)
    return f"{', '.join(others)} and {last}" if others else last
