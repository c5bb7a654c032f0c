"""Finds inputs that hold the same events, from their samples of users and times alone.

Call two rows of one user at one time a pair. Pairs across two files do not prove a copy: a user may have several
events at one time, above all where times are dates, and the parts of one export then share users and times too. But
in an export that was merely cut up, two rows are no likelier to be a pair across parts than within one. In a copy,
they are far likelier. So the rate of pairs within files gives a bound on the pairs expected across them, and a file
that has many more than that overlaps another.

An overlap is refused if it is certain: the shared rows have times of day, or the files have similar names, or their
samples of an epoch are the same. If only dates are shared, or input.event_id will drop the repeats, it gets a warning.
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
"""Two samples with fewer keys than this may be the same by chance."""
_RATE_MARGIN, _EXCESS_MARGIN = 3, 5
"""In standard deviations: how far the rate of pairs within files is rounded up, and how far the pairs across them must
then exceed what it gives. Smaller margins find smaller overlaps, and refuse more exports that were only cut up."""
WITHDRAW_ONE = "To keep one, use `ldpstream run` with --withdraw and the other's path."


@dataclass
class _Evidence:
    """What one file's sample shares with the other files', over all epochs."""

    pairs: float = 0
    """How many pairs have one row in this file and one in another."""
    by_chance: float = 0
    """How many pairs there would be, at most, if the files were parts of one export."""
    spread: float = 0
    """What busy users add to the variance of that number."""
    keys: list[int] = field(default_factory=list)
    epochs: set[int] = field(default_factory=set)
    """The keys that it shares, and the epochs in which it does."""

    @property
    def is_excessive(self) -> bool:
        """Whether there are more pairs than chance explains."""
        return self.pairs > self.by_chance + _EXCESS_MARGIN * math.sqrt(2 * self.by_chance + self.spread) + 1

    @property
    def has_times(self) -> bool:
        """Whether the shared rows have times of day, and not just dates."""
        return len({key & TIME_OF_DAY for key in self.keys}) >= _FEWEST_TIMES_OF_DAY


def require_distinct(
    given: Input, earlier: Sequence[InputCounts], fresh: Sequence[InputCounts], fix: str = WITHDRAW_ONE
) -> list[str]:
    """Refuse a fresh input that repeats events of another, fresh or earlier, in an open epoch. `fix` says what to do.

    Return one warning if an overlap is only likely, or does no harm.
    """
    if given.allow_overlap:
        return []
    epochs = {epoch for file in fresh for epoch in file.events.sketches}
    files = [*(file for file in earlier if epochs & file.events.sketches.keys()), *fresh]
    warnings = []
    for place, evidence in _suspects(files, epochs):
        # Two earlier files were judged when the later of them came.
        is_earlier, file = place < len(files) - len(fresh), files[place]
        other = _partner(file, fresh if is_earlier else files[:place] + files[place + 1 :], evidence)
        if other is None:
            continue
        first, second = sorted([file, other], key=files.index)
        names = f"{first.path} and {second.path}" if first.path != second.path else f"Two versions of {first.path}"
        is_telling = evidence.has_times or _have_similar_names(file, other)
        is_certain = (evidence.is_excessive and is_telling) or _is_copy(file, other)
        if is_certain and given.event_id:
            warnings.append(
                f"{names} share events, and each {given.event_id} counts once. If one file corrects the other, give "
                "the wrong one to --withdraw while its epochs are open."
            )
        elif is_certain:
            raise InputError(
                f"{names} have rows with the same users and times, from epoch {min(evidence.epochs)}, so those events "
                f"would count twice. {fix} If they have ids, set input.event_id. If they are different events, set "
                "input.allow_overlap = true."
            )
        elif evidence.is_excessive and not given.event_id:
            warnings.append(
                f"{names} have rows with the same users and dates. Dates cannot show whether those are the same "
                "events, so all of them count. If they are, give one file to --withdraw while its epochs are open."
            )
    return warnings[:1]


def _suspects(files: Sequence[InputCounts], epochs: set[int]) -> Iterator[tuple[int, _Evidence]]:
    """Yield the place and the evidence of each file that has too many pairs with others, or the same sample as one.

    In each epoch, the rate is the pairs within files over all choices of two rows within files, rounded up. A file
    with n of the N sampled rows should then have at most rate × n (N − n) pairs with the others. A user with three or
    more rows at one time makes pairs that are not independent, which adds `spread` to the variance.
    """
    found: dict[int, _Evidence] = defaultdict(_Evidence)
    identical: set[int] = set()
    for epoch in epochs:
        places = [place for place, file in enumerate(files) if epoch in file.events.sketches]
        if len(places) < 2:
            continue
        sketches = Counter(files[place].events.sketches[epoch] for place in places)
        identical |= {place for place in places if sketches[files[place].events.sketches[epoch]] > 1}
        samples = comparable([files[place].events.entries(epoch) for place in places])
        keys, totals = summed(samples)
        rows = [entries["rows"].astype(float) for entries in samples]
        within = sum(float((own * (own - 1)).sum()) / 2 for own in rows)
        possible = sum(own.sum() * (own.sum() - 1) / 2 for own in rows)
        rate = (within + _RATE_MARGIN * math.sqrt(within) + 1) / max(1, possible)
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
    yield from ((place, each) for place, each in sorted(found.items()) if each.is_excessive or place in identical)


def _partner(file: InputCounts, others: Sequence[InputCounts], evidence: _Evidence) -> InputCounts | None:
    """Return the other file with the most of a file's shared keys, if any. A similar name breaks a tie."""

    def shared(other: InputCounts) -> int:
        return sum(int(np.isin(other.events.entries(epoch)["key"], evidence.keys).sum()) for epoch in evidence.epochs)

    best = max(others, key=lambda other: (shared(other), _have_similar_names(file, other)))
    return best if shared(best) else None


def _is_copy(file: InputCounts, other: InputCounts) -> bool:
    """Return whether two files have the same sample of some epoch, in which users have various numbers of rows.

    If all have the same number, the files may be two kinds of daily event from the same users.
    """
    alike = [epoch for epoch, sketch in file.events.sketches.items() if other.events.sketches.get(epoch) == sketch]
    counts = (file.events.entries(epoch)["rows"] for epoch in alike)
    return any(len(rows) >= _FEWEST_IN_A_COPY and rows.min() < rows.max() for rows in counts)


def _have_similar_names(file: InputCounts, other: InputCounts) -> bool:
    """Return whether two files in one folder are named like versions of one.

    day1.csv is like day1.csv.gz and day1-fixed.csv, but not like day10.csv or day1-2.csv.
    """
    short, long = sorted((os.path.basename(each.path).partition(".")[0] for each in (file, other)), key=len)
    is_variant = re.fullmatch(re.escape(short) + r"([-_ ]+(\(\d+\)|v\d+|[a-zA-Z]+))*", long)
    return bool(is_variant) and os.path.dirname(file.path) == os.path.dirname(other.path)
