"""Whether input was understood well enough to spend ε on it. A misread cannot be taken back."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Setting
from ldpstream.readers import remarks
from ldpstream.readers.counts import InputCounts
from ldpstream.readers.summaries import LATE, MALFORMED, NO_VALUE, PLACEHOLDER_USER
from ldpstream.schemas.records import start_text
from ldpstream.schemas.study import Study

_HARMLESS = (LATE, "zero weight", PLACEHOLDER_USER)
_FILL = "Set input.fill to the value that they stand for, such as false."
_DICTIONARY = "Check that statistic.dictionary has one item on each line, spelled as in the events."
_ADVICE = {
    NO_VALUE: f"Are values left out on purpose? {_FILL} ",
    MALFORMED: """In a CSV, are quotes plain text (input.quote = ""), or after a backslash (input.escape = '\\')? """,
}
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
        return self.by_epoch.total() + self.outside + self.faulty

    @property
    def listed(self) -> float:
        """The share of usable rows whose item is in the dictionary, if there is one."""
        return 1 - self.remarks[remarks.UNLISTED] / max(1, self.by_epoch.total())

    def dictionary_warnings(self) -> list[str]:
        """Return what to say if the dictionary matches almost nothing."""
        is_few = self.listed < _FEW_LISTED
        return [f"Only {self.listed:.1%} of rows have an item of the dictionary. {_DICTIONARY}"] * is_few

    def warnings(self, study: Study) -> Iterator[str]:
        """Yield what may be a misreading, but need not be."""
        yield from remarks.warnings(self.remarks, study.input)
        if placeholders := self.rejected[PLACEHOLDER_USER]:
            yield f"{placeholders:,} rows have a placeholder for a user id, such as undefined, and are left out."
        if self.rejected[NO_VALUE]:
            yield (
                f"{self.rejected[NO_VALUE]:,} rows have no usable value, and are left out. Who takes part is public, "
                f"so a user with only such rows in an epoch is exposed, and the estimate is of the others. {_FILL}"
            )
        yield from self.dictionary_warnings()
        if self.clamped:
            lowest, highest = study.statistic.bounds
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
                f"{_ADVICE.get(part.rejected.most_common(1)[0][0], '')}"
                "Correct [input] in the study, or raise that share."
            )
        if not proven and study.statistic.kind == "rate" and part.clamped > part.by_epoch.total() / 2:
            raise InputError(
                f"{where} has values that are mostly not between 0 and 1, so they are not a rate's. "
                'Set statistic.above, or use kind = "mean" with a range.'
            )


def require_rows(study: Study, sources: Sequence[InputCounts], *, proven: bool) -> None:
    """Refuse input with no row within the study, unless it only brings nothing new to one that has had rows."""
    totals = Totals.of(sources)
    if not proven and totals.remarks[remarks.FILLED] == totals.by_epoch.total() > 0:
        raise InputError(
            f"No row has a usable value in {study.input.value!r}, so all would be input.fill. Check input.value."
        )
    if not proven and not totals.listed:
        raise InputError(f"No row has an item of the dictionary, so ε would be spent for nothing. {_DICTIONARY}")
    if not totals.by_epoch and (totals.outside or not proven):
        first, end = (start_text(study.epochs.start_of(epoch)) for epoch in (1, study.epochs.last + 1))
        span = f"from {first} up to {end}" if study.epochs.count else f"from {first} on"
        raise InputError(
            f"The input has no usable row within the study, which runs {span}; it has "
            f"{totals.outside:,} outside the study. Check [epochs], and how times are written (input.time_unit)."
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
