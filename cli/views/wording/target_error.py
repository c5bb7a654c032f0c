"""Reads --target-error."""

import math
from dataclasses import dataclass

from ldpstream.cli.views.wording.units import range_of
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.statistic_keys import StatisticKeys
from ldpstream.schemas.study import Study

_EXAMPLE = "Give a percentage, such as 1%, or a number in the statistic's own units, such as 0.01."


@dataclass(frozen=True)
class TargetError:
    """The mean absolute error that is wanted."""

    number: float
    is_percent: bool

    def for_statistic(self, statistic: StatisticKeys) -> float | None:
        """Return it in the statistic's own units, or None if guessing the middle of the range is sure to do as well."""
        whole = statistic.width if statistic.kind == "mean" else 1
        error = self.number / 100 * whole if self.is_percent else self.number
        return error if error < statistic.width / 2 else None

    def why_not(self, name: str, statistic: StatisticKeys) -> str:
        """Return why it makes no sense for a statistic, and what would."""
        is_share = statistic.kind != "mean" and not self.is_percent
        means = f" means {100 * self.number:,.10g} percentage points, and" if is_share else ""
        cause = (
            f"--target-error {self.number:g}{'%' * self.is_percent}{means} is too large for {name}, whose estimates "
            f"lie in the range {range_of(statistic)}: guessing the middle would do as well, with no users at all."
        )
        if is_share and TargetError(self.number, is_percent=True).for_statistic(statistic):
            return f"{cause} Did you mean {self.number:g}%?"
        example = 1 if statistic.kind == "mean" else statistic.width
        return f"{cause} Give less than half of that range, such as {example:g}%."


def parse_target_error(text: str, study: Study) -> TargetError:
    """Return the target, unless it makes no sense for any of the study's metrics."""
    try:
        target = TargetError(float(text.strip().removesuffix("%")), is_percent=text.strip().endswith("%"))
    except ValueError:
        raise InputError(f"--target-error {text!r} is not a number. {_EXAMPLE}") from None
    if not math.isfinite(target.number):
        raise InputError(f"--target-error {text!r} is not a finite number. {_EXAMPLE}")
    errors = [target.for_statistic(statistic) for statistic in study.statistics]
    if target.number <= 0 or 0 in errors:
        raise InputError(f"--target-error should be above 0, not {text}: noise always leaves some error. {_EXAMPLE}")
    if not any(errors):
        raise InputError(target.why_not(study.metric_names[0], study.statistic))
    return target
