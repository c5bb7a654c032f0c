"""From a study to its plan."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from ldpstream.protocol.calibrations import adaptive, paper, tuned
from ldpstream.protocol.parts.metrics import SegmentColumn
from ldpstream.protocol.plan import Plan

if TYPE_CHECKING:
    from ldpstream.schemas.study import Study


def plan_for(study: "Study") -> Plan:
    """Return the plan, with one for each metric if the study has metrics or segments."""
    plans = tuple(_plan_of_metric(own, study.fingerprint) for own in study.per_metric)
    warnings = (*plans[0].warnings, *_exposures(study))
    return replace(plans[0], metrics=plans if study.is_divided else (), warnings=warnings)


def _plan_of_metric(study: "Study", fingerprint: str) -> Plan:
    setting, statistic = replace(study.setting, fingerprint=fingerprint), study.statistic
    if study.is_adaptive:
        plan = adaptive.calibrate(setting, study.epochs.last, study.epochs.in_a_day)
    else:
        plan = paper.calibrate(setting) if study.calibration == "paper" else tuned.calibrate(setting)
    (lowest, highest), user_range = statistic.value_bounds, None
    if statistic.user_range:
        low, high = ((end - lowest) / (highest - lowest) for end in statistic.user_range)
        user_range = low, high
    columns = (SegmentColumn(name, None if values == "any" else values) for name, values in study.segments.items())
    bins = len(statistic.edges) + 1 if statistic.edges else 0
    return replace(plan, user_range=user_range, bins=bins, segments=tuple(columns))


def _exposures(study: "Study") -> Iterator[str]:
    for name, own in zip(study.metric_names, study.per_metric, strict=True):
        if own.input.value in study.segments:
            yield (
                f"The column {own.input.value!r} is a segment, which is public, so {name} does not protect it. "
                "To protect it, take it out of [segments]."
            )
        if own.input.value in (own.statistic.where or ()):
            yield (
                f"Whether a user has a row that meets `where` is public, and for {name} that depends on its own value, "
                f"{own.input.value!r}. To protect the value fully, take that column out of `where`."
            )
