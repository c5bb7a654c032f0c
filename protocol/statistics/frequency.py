"""The most frequent items, such as pages or errors, and any item's share of events."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field
from functools import cached_property

import numpy as np

from ldpstream.protocol.estimators.interface import Estimator
from ldpstream.protocol.estimators.series import ItemSeries, Series
from ldpstream.protocol.items import OTHER, ItemEncoder, normalized
from ldpstream.protocol.parts.domains import ItemDomain
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import ShareEstimate, TopItems
from ldpstream.protocol.statistics.statistic import Figures, Leader, Statistic, Table
from ldpstream.protocol.user.values import Cells, EventValues, Fill

_MOST_ITEMS = 4_000_000
_LEADERS_IN_A_LINE = 3


def _distinct(items: tuple[str, ...]) -> tuple[str, ...]:
    distinct = tuple(sorted(set(map(normalized, items)) - {""}))
    if not 0 < len(distinct) <= _MOST_ITEMS:
        raise ValueError(f"should hold from 1 to {_MOST_ITEMS:,} items, and holds {len(distinct):,}")
    return distinct


def _ranked(figures: Figures) -> Iterator[tuple[str | float, ...]]:
    return ((rank, *astuple(leader)) for rank, leader in enumerate(figures.top, start=1))


@dataclass(frozen=True)
class Frequency(Statistic):
    """Each event has an item, and a user's value is its histogram of them. This is the paper's HeavyThresh."""

    dictionary: tuple[str, ...] | None = field(default=None, repr=False, metadata={"normalize": _distinct})
    """The items to tell apart, in order. All others are counted together. With none, items are discovered."""
    top: int = field(default=10, metadata={"ge": 1, "le": 400})
    """How many leaders are listed."""
    longest: int = field(default=32, metadata={"ge": 1, "le": 256, "not_with": "dictionary"})
    """How many bytes of an item are spelled out in discovery."""

    kind, subject = "frequency", "an item's share of events"
    scored_subject = "one frequent item's share of events"
    headings, lists = ("most frequent",), ("top",)
    tables = (Table("top.csv", ("rank", "item", "estimate", "low", "high"), _ranked),)
    has_oracle = has_old_columns = True

    @cached_property
    def encoder(self) -> ItemEncoder:
        """Gives each item its key."""
        return ItemEncoder(self.dictionary)

    def check_fill(self, fill: Fill) -> None:
        if not isinstance(fill, str):
            raise ValueError('an item, such as "none"')

    @property
    def domain(self) -> ItemDomain:
        return ItemDomain(len(self.dictionary) if self.dictionary else None, self.longest, self.top)

    @property
    def known_items(self) -> tuple[str, ...] | None:
        return self.dictionary

    def values(self, cells: Cells, fill: Fill) -> EventValues:
        distinct, places = cells.items()
        is_absent, texts = places < 0, [*distinct, str(fill or "")]
        places, items = np.where(is_absent, len(distinct), places), self.encoder.encode(texts).cut_to(self.longest)
        is_unlisted = (items.keys == OTHER)[places] if self.dictionary else None
        return EventValues(is_absent, places=places, items=items, texts=texts, is_unlisted=is_unlisted)

    def estimator(self, plan: Plan, *, is_segment: bool) -> Estimator:
        from ldpstream.protocol.estimators.leaders import Leaders

        return Leaders(plan, self.encoder)

    def series_names(self, items: Sequence[str]) -> tuple[str, ...]:
        """An item outside the dictionary has no series, since all of those were counted together."""
        return tuple(item for item, key in zip(items, self.encoder.encode(items).keys, strict=True) if key != OTHER)

    def series(self, plan: Plan, items: Sequence[str]) -> Series:
        assert not isinstance(plan.randomizer, MeanRandomizer)
        names = self.series_names(items)
        encoded = self.encoder.encode(names).cut_to(self.longest)
        return ItemSeries(names, len(names), encoded, plan.randomizer, plan.private_filter)

    def result(self, names: Sequence[str], shares: Sequence[ShareEstimate]) -> TopItems:
        return TopItems(dict(sorted(zip(names, shares, strict=True), key=lambda pair: -pair[1].estimate)))

    def figures(self, result: TopItems) -> Figures:
        return Figures(top=tuple(Leader(item, *share.clipped) for item, share in result.series.items()))

    def cells(self, figures: Figures) -> list[str]:
        return [", ".join(f"{leader.item} {leader.estimate:.1%}" for leader in figures.top[:_LEADERS_IN_A_LINE])]

    def description(self, *, has_column: bool) -> str:
        return f"The most frequent values{' of {value}' if has_column else ''}, by share of events"
