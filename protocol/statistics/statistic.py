"""The interface of a statistic, and the figures that one publishes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

from ldpstream.protocol.estimators.interface import Estimator
from ldpstream.protocol.estimators.series import Series
from ldpstream.protocol.parts.domains import Domain
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Change, Result, ShareEstimate
from ldpstream.protocol.user.values import Cells, EventValues, Fill

_FIGURES_OF_RANGE = 3
"""A number is shown to this many more decimal places than the first digit of its range."""


class Figure(NamedTuple):
    """An estimate with its 95% interval."""

    estimate: float
    low: float
    high: float


def bin_name(above: float, at_most: float) -> str:
    """Return what tables call a bin: "up to 50", "50 to 100" or "above 800"."""
    if math.isinf(above):
        return f"up to {at_most:.15g}"
    return f"above {above:.15g}" if math.isinf(at_most) else f"{above:.15g} to {at_most:.15g}"


@dataclass(frozen=True)
class Leader:
    """A frequent item, and its share of events with a 95% interval."""

    item: str
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Bin:
    """The share of events above one edge and up to the next, with its 95% interval. An outer end is infinite."""

    above: float
    at_most: float
    estimate: float
    low: float
    high: float
    raw: float | None = None
    """The estimate before the bins were clipped and made to add up to 1. Release 0.2.0 did not publish it."""


@dataclass(frozen=True)
class Quantile:
    """A quantile with its 95% interval, whose ends are edges. Any of the three is infinite beyond the outer ones."""

    quantile: float
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Figures:
    """The fields of a published row that a statistic fills in, in its own units. With no data, all are left empty."""

    estimate: float | None = None
    low: float | None = None
    high: float | None = None
    unbiased: float | None = None
    top: tuple[Leader, ...] = ()
    quantiles: tuple[Quantile, ...] = ()
    bins: tuple[Bin, ...] = ()

    @property
    def named(self) -> dict[str, Figure]:
        """Each figure by what it is of: an item, a quantile such as "p95", a bin, or nothing for the one estimate."""
        if self.estimate is not None and self.low is not None and self.high is not None:
            return {"": Figure(self.estimate, self.low, self.high)}
        parts: dict[str, Leader | Quantile | Bin] = {each.item: each for each in self.top}
        parts |= {f"p{100 * each.quantile:.10g}": each for each in self.quantiles}
        parts |= {bin_name(each.above, each.at_most): each for each in self.bins}
        return {name: Figure(each.estimate, each.low, each.high) for name, each in parts.items()}

    @property
    def widest_interval(self) -> float | None:
        """The width of the estimate's interval, or of the widest of a bin or a leader. None if there is none."""
        if self.low is not None and self.high is not None:
            return self.high - self.low
        return max((each.high - each.low for each in self.bins or self.top), default=None)


@dataclass(frozen=True)
class Table:
    """A CSV file in public/, for figures that do not fit in one row of estimates.csv."""

    name: str
    columns: tuple[str, ...]
    """Those after the epoch, the metric and the segment."""
    rows: Callable[[Figures], Iterable[tuple[str | float, ...]]]


@dataclass(frozen=True)
class Statistic(ABC):
    """One kind of thing to track. An instance holds one metric's terms, and is used in this order:

    1. The study file's keys for this `kind` are the subclass's fields. A field's metadata holds any limits, under the
       names that pydantic's `Field` has for them; under "normalize", a function that gives a value its one form; and
       under "not_with", a key that rules it out. `__post_init__` raises ValueError if the keys do not fit together.
    2. A calibration chooses a plan, whose randomizer comes from `domain`, and `fitted` adds what else users need.
    3. `values` reads each event, at a gateway or on a device. The events of a user are then averaged, and randomized.
    4. The center hands each epoch's answers to an `estimator`.
    5. `figures` and `change_in_units` put its results into the statistic's own units, and the rest shows them.
    6. Later, the answers of many epochs are pooled in its `series`, and `result` joins those into a result for step 5.

    Estimators need SciPy, which a device does not have. So `estimator` imports them when it is called.
    """

    kind: ClassVar[str]
    """Its name in the study file."""
    subject: ClassVar[str]
    """What its errors are the errors of, to go in a sentence."""
    headings: ClassVar[tuple[str, ...]]
    """Of the columns that `cells` fills, in a terminal."""
    lists: ClassVar[tuple[str, ...]] = ()
    """The lists of `Figures` that it fills, which say how the report draws it. With none, it has one estimate."""
    tables: ClassVar[tuple[Table, ...]] = ()
    """Its own files. The first is where its results are to be looked for, or else that is estimates.csv."""
    is_yes_or_no: ClassVar[bool] = False
    """Whether an event just counts or does not. Input whose values are mostly not between 0 and 1 is then refused."""
    if_clamped: ClassVar[tuple[str, str]] = ("check", "range")
    """What its owner is told to do, and to which key, if values are clamped that should not be."""
    has_oracle: ClassVar[bool] = False
    """Whether its tallied answers are published, so that any item can be asked about later."""
    is_in_paper: ClassVar[bool] = True
    """Whether the paper's own randomizers and estimators serve it, so that calibration = "paper" may be used."""
    has_old_columns: ClassVar[bool] = False
    """Whether release 0.1.0 had it. If so, a study of it alone is published without `metric` and `segment`."""

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> Self:
        """Return the statistic that some checked keys describe. Those that are not its own are passed over."""
        return cls(**{each.name: keys[each.name] for each in fields(cls) if each.name in keys})

    def check_fill(self, fill: Fill) -> None:
        """Raise ValueError, with what it should be, if a missing value cannot stand for this."""
        if isinstance(fill, str):
            raise ValueError("true, false or a number")

    @property
    @abstractmethod
    def domain(self) -> Domain:
        """What a user's value ranges over, which gives the randomizer of its answer."""

    @property
    def is_share(self) -> bool:
        """Whether its errors are in percentage points, and not in the value's own units."""
        return True

    @property
    def is_of_users(self) -> bool:
        """Whether a user's epoch has one value of its own (`per_user`), and not the mean of its events."""
        return False

    @property
    def known_items(self) -> tuple[str, ...] | None:
        """The items that the study lists, if it does. They are published apart from its other terms, being many."""
        return None

    def fitted(self, plan: Plan) -> Plan:
        """Return a calibration's plan with anything else that users and the center must agree on."""
        return plan

    @abstractmethod
    def values(self, cells: Cells, fill: Fill) -> EventValues:
        """Return each event's value. It may depend on no other event's cell."""

    @abstractmethod
    def estimator(self, plan: Plan, *, is_segment: bool) -> Estimator:
        """Return an estimator that has seen nothing: for everyone, or for one of many segments."""

    def series_names(self, items: Sequence[str]) -> tuple[str, ...]:
        """Return the names of the shares that its answers can be pooled in. Where there are items, it is some."""
        return ("",)

    @abstractmethod
    def series(self, plan: Plan, items: Sequence[str]) -> Series:
        """Return the series that have those names."""

    @abstractmethod
    def result(self, names: Sequence[str], shares: Sequence[ShareEstimate]) -> Result:
        """Return what an estimator would, given an estimate in each of those series."""

    def compared(self, names: Sequence[str]) -> Sequence[str]:
        """Return those of its series in which a difference is looked for, if none is named."""
        return names

    @abstractmethod
    def figures(self, result: Any) -> Figures:
        """Return what is published of one of that estimator's results: in its own units, and within its range."""

    @abstractmethod
    def cells(self, figures: Figures) -> list[str]:
        """Return a row's figures in a few words, one cell for each of `headings`."""

    def advice(self, figures: Figures) -> list[str]:
        """Return what its owner should be told of a row's figures, in sentences that follow the metric's name."""
        return []

    @property
    def value_bounds(self) -> tuple[float, float]:
        """The lowest and the highest value of one event, for a statistic that clamps it."""
        return 0.0, 1.0

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest estimate, in its own units."""
        return 0.0, 1.0

    @property
    def width(self) -> float:
        """The size of that range."""
        return self.bounds[1] - self.bounds[0]

    def in_units(self, share: float) -> float:
        """Return the number that lies this share of the way through the range."""
        return self.bounds[0] + share * self.width

    def change_in_units(self, change: Change) -> Change:
        """Return a change as it is published."""
        before, after = (self.in_units(min(1.0, max(0.0, share))) for share in (change.before, change.after))
        return Change(change.what, before, after)

    @property
    def scored_subject(self) -> str:
        """What a simulation measures the error of. Of many shares, that is one."""
        return self.subject

    @property
    def clamps_users(self) -> bool:
        """Whether each user's own mean is clamped to `bounds`, which changes what is tracked."""
        return False

    def description(self, *, has_column: bool) -> str:
        """Return what is measured, as a sentence for the report with no full stop.

        The report fills in {value}, with the column's name if it has that and otherwise with "the value", and
        {condition}, with what the keys of a condition say.
        """
        return f"{self.subject[0].upper()}{self.subject[1:]} of {{value}}"

    def number(self, number: float) -> str:
        """Return a number in its units for a terminal, such as "5.2%" or "230.4"."""
        places = _FIGURES_OF_RANGE - math.floor(math.log10(self.width))
        return f"{number:.{places - 2}%}" if self.is_share else f"{number:.{max(0, places)}f}"
