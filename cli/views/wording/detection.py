"""Reads the flags of `plan --detect`, and words its answer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ldpstream.analysis.planning.detection import Detection, Wait
from ldpstream.cli.views.wording.units import duration
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Metric, Study

_USUAL_SHARE = 0.02
"""The baseline of a rate, a bin or an item, unless one is given. That of any other value is the middle of its range."""


@dataclass(frozen=True)
class WantedChange:
    """--detect, --baseline and --segment-share, as they were typed."""

    size: str
    baseline: str | None
    segment_share: str | None

    def share(self, study: Study) -> float:
        """Return the share of the users that the change reaches."""
        if not study.users:
            raise InputError("--detect needs the number of users. Add --users N.")
        if not 0 < (share := _number(self.segment_share or "1", "--segment-share", 1)) <= 1:
            raise InputError(f"--segment-share should be above 0 and at most 1, such as 0.02 or 2%, not {share:g}.")
        return share

    def in_units(self, metric: Metric) -> tuple[float, float]:
        """Return the size and the baseline in a metric's units. A percentage is of its range."""
        statistic, (lowest, highest) = metric.statistic, metric.statistic.bounds
        whole = 1 if statistic.is_share else statistic.width
        size = _number(self.size, "--detect", whole)
        usual = max(lowest, _USUAL_SHARE) if statistic.is_share else (lowest + highest - size) / 2
        baseline = usual if self.baseline is None else _number(self.baseline, "--baseline", whole)
        if not lowest <= baseline < baseline + size <= highest:
            raise InputError(
                f"--detect {self.size} should be a rise within the range of {metric.name}, {lowest:g} to {highest:g}, "
                f"from {baseline:g}. 5% is five percentage points, and --baseline gives where it starts."
            )
        return size, baseline


def _number(text: str, flag: str, whole: float) -> float:
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{flag} should be a percentage or a number, such as 5% or 0.05, not {text!r}.")
    return number / 100 * whole if text.strip().endswith("%") else number


def detection_in_words(study: Study, metric: Metric, found: Detection) -> Iterator[str]:
    """Yield a heading, and then how long it takes without a focus and with one."""
    number = metric.statistic.number
    who = "everyone" if found.segment_share == 1 else f"{100 * found.segment_share:g}% of the users"
    who += ", in a new segment," if found.segment_share < 1 and study.is_adaptive else ""
    rise = f"a rise from {number(found.baseline)} to {number(found.baseline + found.size)}"
    yield f"In {metric.name}, {rise} for {who} is listed as a change, half of the time:"
    yield f"with no focus, {_wait(study, found.without_focus)}"
    if (focus := found.with_focus) and (focus.epochs or math.inf) >= (found.without_focus.epochs or math.inf):
        yield "with a focus, no sooner"
    elif focus:
        terms = f"answers = {focus.focus_answers} and over = {focus.focus_epochs}"
        yield f"with a focus that names their segment, of {terms}, {_wait(study, focus)}"


def _wait(study: Study, wait: Wait) -> str:
    return f"{'within' if wait.epochs else 'not within'} {duration(study.epochs, wait.epochs or wait.longest)}"
