"""[[alerts]]: their keys, and the rules that those stand for. They are no terms, so they may change at any time."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from ldpstream.protocol.segments import segment_text
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.schemas.fields import Name, Number, Section

MOST_ALERTS = 100
ANY_CHANGE = "change"


@dataclass(frozen=True)
class Rule:
    """One thing to watch for in one metric: a value above (side 1) or below (−1) a limit, or any listed change (0)."""

    metric: str
    segment: str
    """Nothing, a column, or column=value."""
    what: str
    side: int
    limit: float
    webhook: str | None

    @property
    def name(self) -> str:
        """What alerts.csv calls it, such as "above 0.05"."""
        return f"{'above' if self.side > 0 else 'below'} {self.limit:.12g}" if self.side else ANY_CHANGE

    def covers(self, segment: str) -> bool:
        """Return whether it watches a segment, or everyone. With none named, a change counts wherever it is listed."""
        return self.segment in (segment, segment.partition("=")[0]) or not (self.segment or self.side)


class AlertKeys(Section):
    """One of [[alerts]]."""

    metric: Name | None = None
    segment: Name | None = None
    what: Name | None = None
    above: Number | None = None
    below: Number | None = None
    webhook: Name | None = None

    def rules(self, metrics: Mapping[str, Statistic], segments: Mapping[str, Collection[str]]) -> Iterator[Rule]:
        """Yield its rules, given a study's metrics and segments. Raises ValueError if it does not fit those."""
        if self.webhook and not re.fullmatch(
            r"[A-Za-z_]\w*", self.webhook
        ):  # here, so that the error does not quote it
            raise ValueError(
                'alerts.webhook should name an environment variable, such as "SLACK_URL". The URL is a secret, and the '
                "study file is public"
            )
        limits = {side: limit for side, limit in ((1, self.above), (-1, self.below)) if limit is not None}
        if self.metric not in metrics and (self.metric or (limits and len(metrics) > 1)):
            raise ValueError(f"alerts.metric should be one of {', '.join(metrics)}")
        for name in [self.metric] if self.metric else metrics:
            for side, limit in (limits or {0: 0.0}).items():
                if side:
                    self._check_limit(name, metrics[name], limit)
                yield Rule(name, self._segment(segments), self.what or "", side, limit, self.webhook)

    def _segment(self, segments: Mapping[str, Collection[str]]) -> str:
        column, _, value = (self.segment or "").partition("=")
        if self.segment and column not in segments:
            raise ValueError(f"alerts.segment names {column!r}, which is not in [segments]. Add it there")
        if value and segments[column] != "any" and segment_text(value) not in (*segments[column], "other"):
            raise ValueError(f"alerts.segment should have one of the values {', '.join(segments[column])}, not {value}")
        return f"{column}={segment_text(value)}" if value else column

    def _check_limit(self, name: str, statistic: Statistic, limit: float) -> None:
        lowest, highest = statistic.bounds
        if not lowest < limit < highest:
            advice = ". For 5%, write 0.05" if statistic.is_share else ""
            raise ValueError(
                f"An alert on {name} needs a limit between {lowest:g} and {highest:g}, not {limit:g}{advice}"
            )
        if (self.what or "") not in (known := statistic.series_names([self.what] if self.what else [])):
            choices = ", ".join(f'"{each}"' for each in known) or "one of its items"
            raise ValueError(
                f"An alert on {name} " + ("takes no `what`" if "" in known else f"needs `what`: {choices}")
            )
