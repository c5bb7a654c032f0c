"""Finds files that hold the same events, from users and times alone.

A user may have several events at one time, above all where times are dates, and the parts of one export then share
users and times too. But there such pairs of rows are as likely within a part as across two. In a copy they are across.
"""

import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ldpstream.protocol.errors import InputError
from ldpstream.readers.checks.counts import InputCounts
from ldpstream.readers.sums.event_sample import TIME_OF_DAY, comparable, summed
from ldpstream.schemas.study import Input

_FEWEST_TIMES_OF_DAY = 3
"""Dates have one, or two with daylight saving."""
_FEWEST_IN_A_COPY = 20
WITHDRAW_ONE = "To keep one, use `ldpstream run` with --withdraw and the other's path."


@dataclass
class _Evidence:
    """What one file's sample shares with the others'. A pair is two rows of one user at one time."""

    pairs: float = 0
    by_chance: float = 0
    """How many pairs there would be, at most, if the files were parts of one export."""
    spread: float = 0
    """What busy users add to the variance of that number."""
    keys: list[int] = field(default_factory=list)
    epochs: set[int] = field(default_factory=set)

    @property
    def is_excessive(self) -> bool:
        return self.pairs > self.by_chance + 5 * math.sqrt(2 * self.by_chance + self.spread) + 1

    @property
    def has_times(self) -> bool:
        return len({key & TIME_OF_DAY for key in self.keys}) >= _FEWEST_TIMES_OF_DAY


def require_distinct(
    given: Input, earlier: Sequence[InputCounts], fresh: Sequence[InputCounts], fix: str = WITHDRAW_ONE
) -> list[str]:
    """Refuse a new file that repeats another's events in an open epoch. Return a warning if that is only likely."""
    if given.allow_overlap:
        return []
    epochs = {epoch for file in fresh for epoch in file.events.sketches}
    files = [*(file for file in earlier if epochs & file.events.sketches.keys()), *fresh]
    doubts = []
    for place, evidence in _weighed(files, epochs):
        file, others = files[place], [other for number, other in enumerate(files) if number != place]
        if place < len(files) - len(fresh):
            others = list(fresh)
        other = _partner(file, others, evidence)
        if other is None:
            continue
        first, second = sorted([file, other], key=files.index)
        names = f"{first.path} and {second.path}" if first.path != second.path else f"Two versions of {first.path}"
        is_shown = evidence.is_excessive and (evidence.has_times or _are_namesakes(file, other))
        if given.event_id and (is_shown or _is_copy(file, other)):
            doubts.append(
                f"{names} share events, and each {given.event_id} counts once. If one file corrects the other, give "
                "the wrong one to --withdraw while its epochs are open."
            )
        elif is_shown or _is_copy(file, other):
            raise InputError(
                f"{names} have rows with the same users and times, from epoch {min(evidence.epochs)}, so those events "
                f"would count twice. {fix} If they have ids, set input.event_id. If they are different events, set "
                "input.allow_overlap = true."
            )
        elif evidence.is_excessive and not given.event_id:
            doubts.append(
                f"{names} have rows with the same users and dates. Dates cannot show whether those are the same "
                "events, so all of them count. If they are, give one file to --withdraw while its epochs are open."
            )
    return doubts[:1]


def _weighed(files: Sequence[InputCounts], epochs: set[int]) -> Iterator[tuple[int, _Evidence]]:
    """Yield the place of each file that may be a copy, or that shares more than chance explains."""
    found: dict[int, _Evidence] = defaultdict(_Evidence)
    twins: set[int] = set()
    for epoch in epochs:
        places = [place for place, file in enumerate(files) if epoch in file.events.sketches]
        if len(places) < 2:
            continue
        sketches = Counter(files[place].events.sketches[epoch] for place in places)
        twins |= {place for place in places if sketches[files[place].events.sketches[epoch]] > 1}
        samples = comparable([files[place].events.entries(epoch) for place in places])
        keys, totals = summed(samples)
        rows = [entries["rows"].astype(float) for entries in samples]
        within = sum(float((own * (own - 1)).sum()) / 2 for own in rows)
        possible = sum(own.sum() * (own.sum() - 1) / 2 for own in rows)
        rate = (within + 3 * math.sqrt(within) + 1) / max(1, possible)
        triples = float((totals * (totals - 1.0) * (totals - 2)).sum())
        for place, entries, own in zip(places, samples, rows, strict=True):
            elsewhere = totals[keys.searchsorted(entries["key"])] - own
            if elsewhere.any():
                evidence, share = found[place], own.sum() / totals.sum()
                evidence.spread += triples * share * (1 - share) * (1 - 2 * share) ** 2
                evidence.pairs += float(own @ elsewhere)
                evidence.by_chance += rate * own.sum() * (totals.sum() - own.sum())
                evidence.keys += entries["key"][elsewhere > 0].tolist()
                evidence.epochs.add(epoch)
    yield from ((place, each) for place, each in sorted(found.items()) if each.is_excessive or place in twins)


def _partner(file: InputCounts, others: Sequence[InputCounts], evidence: _Evidence) -> InputCounts | None:
    """Return the file that has the most of the shared keys, and among equals a namesake."""

    def shared(other: InputCounts) -> int:
        return sum(int(np.isin(other.events.entries(epoch)["key"], evidence.keys).sum()) for epoch in evidence.epochs)

    best = max(others, key=lambda other: (shared(other), _are_namesakes(file, other)))
    return best if shared(best) else None


def _is_copy(file: InputCounts, other: InputCounts) -> bool:
    """Return whether in some epoch users have various numbers of rows, and each the same number in both."""
    alike = [epoch for epoch, sketch in file.events.sketches.items() if other.events.sketches.get(epoch) == sketch]
    counts = (file.events.entries(epoch)["rows"] for epoch in alike)
    return any(len(rows) >= _FEWEST_IN_A_COPY and rows.min() < rows.max() for rows in counts)


def _are_namesakes(file: InputCounts, other: InputCounts) -> bool:
    """Such as day1.csv and day1.csv.gz, or day1-fixed.csv; but not day10.csv, nor day1-2.csv."""
    short, long = sorted((os.path.basename(each.path).partition(".")[0] for each in (file, other)), key=len)
    is_variant = re.fullmatch(re.escape(short) + r"([-_ ]+(\(\d+\)|v\d+|[a-zA-Z]+))*", long)
    return bool(is_variant) and os.path.dirname(file.path) == os.path.dirname(other.path)
