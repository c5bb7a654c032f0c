"""Whether input was understood well enough to spend ε on it. A misread cannot be taken back."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Setting
from ldpstream.readers import remarks
from ldpstream.readers.advice import FILL, advice_on_outside, advice_on_rejected
from ldpstream.readers.counts import InputCounts
from ldpstream.readers.metric_values import CLAMPED
from ldpstream.readers.summaries import LATE, NO_VALUE, PLACEHOLDER_USER
from ldpstream.schemas.records import start_text
from ldpstream.schemas.statistic import Metric
from ldpstream.schemas.study import Study

_HARMLESS = (LATE, "zero weight", PLACEHOLDER_USER)
_DICTIONARY = "Check that statistic.dictionary has one item on each line, spelled as in the events."
_FEWEST_FAULTS = 10
"""Fewer unusable rows than this stop nothing, unless they are all there is."""
_FEWEST_JUDGED_ALONE = 100
_FEW_LISTED = 0.05
_FAR = 3
"""Turnout is far from the study's guess beyond this factor."""


@dataclass(frozen=True)
class Totals:
    """What became of the rows of some sources. For the operator's eyes only."""

    by_epoch: Counter[int]
    rejected: Counter[str]
    outside: int
    clamped: int
    lookalikes: int
    remarks: Counter[str]

    @classmethod
    def of(cls, sources: Sequence[InputCounts], earlier_remarks: Counter[str] | None = None) -> "Totals":
        """Add sources up."""
        return cls(
            sum((Counter(source.rows) for source in sources), Counter[int]()),
            sum((Counter(source.rejected) for source in sources), Counter[str]()),
            outside=sum(source.outside for source in sources),
            clamped=sum(source.clamped for source in sources),
            lookalikes=sum(source.lookalikes for source in sources),
            remarks=sum((Counter(source.remarks) for source in sources), Counter(earlier_remarks)),
        )

    @property
    def reasons(self) -> str:
        """The rejected rows, in words."""
        return ", ".join(f"{count:,} with {reason}" for reason, count in self.rejected.most_common())

    @property
    def faulty(self) -> int:
        """How many rows could not be understood."""
        return sum(count for reason, count in self.rejected.items() if reason not in _HARMLESS)

    @property
    def read(self) -> int:
        """How many rows were understood or not."""
        return self.by_epoch.total() + self.outside + self.faulty + self.remarks[remarks.NOT_WANTED]

    @property
    def listed(self) -> float:
        """The share of usable rows whose item is in the dictionary, if there is one."""
        return 1 - self.remarks[remarks.UNLISTED] / max(1, self.by_epoch.total())

    def dictionary_warnings(self) -> list[str]:
        """Return what to say if the dictionary matches almost nothing."""
        is_few = self.listed < _FEW_LISTED
        return [f"Only {self.listed:.1%} of rows have an item of the dictionary. {_DICTIONARY}"] * is_few

    def of_metric(self, remark: str, metric: str) -> int:
        """Return a count among the rows of one metric's users."""
        return self.remarks[remarks.of_metric(remark, metric)]

    def _metric_warnings(self, name: str) -> Iterator[str]:
        if clamped := self.of_metric(CLAMPED, name):
            yield f"For {name}, {clamped:,} values lay outside the range and were clamped. Check range, or set above."
        if self.of_metric(remarks.UNLISTED, name) > (1 - _FEW_LISTED) * self.of_metric(remarks.ROWS, name):
            yield f"For {name}, hardly any row has an item of the dictionary. {_DICTIONARY}"

    def warnings(self, study: Study) -> Iterator[str]:
        """Yield what may be a misreading, but need not be."""
        yield from remarks.warnings(self.remarks, study.input)
        if placeholders := self.rejected[PLACEHOLDER_USER]:
            yield f"{placeholders:,} rows have a placeholder for a user id, such as undefined, and are left out."
        if self.rejected[NO_VALUE]:
            yield (
                f"{self.rejected[NO_VALUE]:,} rows have no usable value, and are left out. Who takes part is public, "
                f"so a user with only such rows in an epoch is exposed, and the estimate is of the others. {FILL}"
            )
        yield from self.dictionary_warnings()
        for name in study.metric_names * bool(study.metrics):
            yield from self._metric_warnings(name)
        if self.clamped and not study.metrics:
            lowest, highest = study.statistic.value_bounds
            fix = "set statistic.above" if study.statistic.kind == "rate" else "check statistic.range"
            yield (
                f"{self.clamped:,} values lay outside [{lowest:g}, {highest:g}] and were clamped. If that is wrong, "
                f"{fix}."
            )
        if self.lookalikes:
            yield (
                f"{self.lookalikes:,} rows have an item such as NA or null, and were counted as items. "
                'If those mean "no value", list them in input.missing; if not, set it to [].'
            )


def require_understood(study: Study, sources: Sequence[InputCounts], *, proven: bool) -> None:
    """Refuse input of which too much was rejected, in all or in one file.

    Once a study has had rows, its settings are proven, and neither a value nor a few rows can stop it.
    """
    totals = Totals.of(sources)
    alone = [(source.path, Totals.of([source])) for source in sources]
    for path, own in alone:
        # Accents in Latin script are hardly ever valid UTF-8 by chance. Words in other scripts often are.
        if (
            remarks.has_two_encodings(own.remarks, study.input)
            and b"\xe9".decode(study.input.encoding or "", "replace") != "é"
        ):
            raise InputError(
                f"{path} has cells that are valid UTF-8, and others that are not. If all are {study.input.encoding}, "
                "set input.force_encoding = true. To read each as UTF-8 if it can be, set it to false."
            )
    for where, part in [
        *((path, own) for path, own in alone if own.read >= _FEWEST_JUDGED_ALONE),
        ("The input", totals),
    ]:
        fewest = _FEWEST_FAULTS if proven else min(_FEWEST_FAULTS, part.read)
        if part.faulty > study.input.max_rejected * part.read and part.faulty >= fewest:
            example = next(
                (source.example for source in sources if where in (source.path, "The input") and source.example), ""
            )
            raise InputError(
                f"{where} has {part.faulty:,} unusable rows in {part.read:,}, more than input.max_rejected = "
                f"{study.input.max_rejected:g} allows: {part.reasons}. The first is {example}. "
                + advice_on_rejected(study, part.rejected.most_common(1)[0][0], example)
            )
        if (
            not (proven or study.metrics)
            and study.statistic.kind == "rate"
            and part.clamped > part.by_epoch.total() / 2
        ):
            raise InputError(
                f"{where} has values that are mostly not between 0 and 1, so they are not a rate's. "
                'Set statistic.above, or use kind = "mean" with a range.'
            )
    for metric in study.metrics * (not proven):
        _require_metric_understood(study, metric, totals, sources)


def _require_metric_understood(study: Study, metric: Metric, totals: Totals, sources: Sequence[InputCounts]) -> None:
    rows, valueless = (totals.of_metric(kind, metric.name) for kind in (remarks.ROWS, NO_VALUE))
    if valueless >= _FEWEST_FAULTS and valueless > study.input.max_rejected * (rows + valueless):
        advice = advice_on_rejected(study, NO_VALUE, next((s.example for s in sources if s.example), ""), metric)
        raise InputError(
            f"For {metric.name}, {valueless:,} of {rows + valueless:,} rows have no usable value. {advice}"
        )
    if metric.kind == "rate" and totals.of_metric(CLAMPED, metric.name) > rows / 2:
        raise InputError(
            f"For {metric.name}, values are mostly not between 0 and 1, so they are not a rate's. "
            'Give it a limit such as above, or use kind = "mean" with a range.'
        )
    if rows >= _FEWEST_FAULTS and totals.of_metric(remarks.FILLED, metric.name) == rows:
        raise InputError(f"For {metric.name}, no row has a usable {metric.value!r}, so all would be its fill.")


def require_rows(study: Study, sources: Sequence[InputCounts], *, proven: bool) -> None:
    """Refuse input with no row within the study, unless it only brings nothing new to one that has had rows."""
    totals = Totals.of(sources)
    if not proven and totals.remarks[remarks.FILLED] == totals.by_epoch.total() > 0:
        raise InputError(
            f"No row has a usable value in {study.input.value!r}, so all would be input.fill. Check input.value."
        )
    if not proven and not totals.listed:
        raise InputError(f"No row has an item of the dictionary, so ε would be spent for nothing. {_DICTIONARY}")
    unmet = [m.name for m in study.metrics if m.where and not totals.of_metric(remarks.ROWS, m.name)]
    if not proven and totals.remarks[remarks.NOT_WANTED] and (not totals.by_epoch or (unmet and totals.read > 10_000)):
        raise InputError(
            f"No row meets the where of {', '.join(unmet) or 'the statistic'}. Check its columns and values, whose "
            "case matters: it cannot be changed once the study has started."
        )
    if not totals.by_epoch and (totals.outside or not proven) and not totals.remarks[remarks.NOT_WANTED]:
        first, end = (start_text(study.epochs.start_of(epoch)) for epoch in (1, study.epochs.last + 1))
        span = f"from {first} up to {end}" if study.epochs.count else f"from {first} on"
        raise InputError(
            f"The input has no usable row within the study, which runs {span}; it has "
            f"{totals.outside:,} outside the study. {advice_on_outside(study, sources)}"
        )


def turnout_warnings(turnout: Mapping[int, int], terms: Mapping[str, Any]) -> list[str]:
    """Return what to say if the fullest epoch has far more or fewer users than the study's guesses give."""
    if terms.get("calibration") == "adaptive":
        return []
    seen, expected = max(turnout.values(), default=0), terms["users"] * terms.get("expect.active", Setting.active)
    if not seen or expected / _FAR <= seen <= expected * _FAR:
        return []
    effect = "Errors will be far larger than planned" if seen < expected else "Errors will be larger than they need be"
    return [
        f"The fullest epoch has about {seen:,} users, and the study expects {expected:,.0f} in each. {effect}. "
        "Correct users and expect.active before any epoch closes: the changed study needs a new folder."
    ]


def late_warnings(late_rows: int, turnout: Mapping[int, int]) -> list[str]:
    """Return what to say if the rows that came after their epoch closed number a twentieth of an epoch's users."""
    if late_rows < max(_FEWEST_FAULTS, max(turnout.values(), default=0) / 20):
        return []
    return [
        f"{late_rows:,} rows came after their epoch was closed, and are in no estimate. If they are new, epochs close "
        "too early: set input.hold_gaps, or give a stream more --lateness."
    ]
