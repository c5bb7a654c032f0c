"""Reads --target-error, and says what it means for a statistic."""

import math
from dataclasses import dataclass

from ldpstream.cli.views.wording.units import range_of, scaled
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.schemas.study import Metric, Study

_EXAMPLE = "Give a percentage, such as 1%, or a number in the statistic's own units, such as 0.01."


@dataclass(frozen=True)
class TargetError:
    """The mean absolute error that is wanted. 1% is a percentage point of a share, or a hundredth of another range."""

    number: float
    is_percent: bool

    def error_in(self, statistic: Statistic) -> float:
        """Return the error in a statistic's own units."""
        return self.number / 100 * (1 if statistic.is_share else statistic.width) if self.is_percent else self.number

    def fits(self, statistic: Statistic) -> bool:
        """Return whether it asks for more than guessing the middle of the statistic's range is sure to give."""
        return self.error_in(statistic) < statistic.width / 2

    def in_words(self, statistic: Statistic) -> str:
        """Return the error for a sentence, such as "1 percentage point"."""
        number = f"{scaled(statistic, self.error_in(statistic)):,.6g}"
        if statistic.is_share:
            return f"{number} percentage point{'' if number == '1' else 's'}"
        return f"{number} ({self.number:g}% of the range, {range_of(statistic)})" if self.is_percent else number

    def why_not(self, metric: Metric) -> str:
        """Return why it does not fit a metric, and what would."""
        statistic, given = metric.statistic, f"{self.number:g}{'%' if self.is_percent else ''}"
        is_bare_share = statistic.is_share and not self.is_percent
        means = f" means {100 * self.number:,.10g} percentage points, and" if is_bare_share else ""
        cause = (
            f"--target-error {given}{means} is too large for {metric.name}, whose estimates lie in the range "
            f"{range_of(statistic)}: guessing the middle would do as well, with no users at all."
        )
        if is_bare_share and TargetError(self.number, is_percent=True).fits(statistic):
            return f"{cause} Did you mean {self.number:g}%?"
        return f"{cause} Give less than half of that range, such as {statistic.width if statistic.is_share else 1:g}%."


def parse_target_error(text: str, study: Study) -> TargetError:
    """Return the target, unless it makes no sense for any of the study's metrics."""
    try:
        target = TargetError(float(text.strip().removesuffix("%")), is_percent=text.strip().endswith("%"))
    except ValueError:
        raise InputError(f"--target-error {text!r} is not a number. {_EXAMPLE}") from None
    if not math.isfinite(target.number):
        raise InputError(f"--target-error {text!r} is not a finite number. {_EXAMPLE}")
    if any(target.error_in(metric.statistic) <= 0 for metric in study.all_metrics):
        raise InputError(f"--target-error should be above 0, not {text}: noise always leaves some error. {_EXAMPLE}")
    if not any(target.fits(metric.statistic) for metric in study.all_metrics):
        raise InputError(target.why_not(study.all_metrics[0]))
    return target
