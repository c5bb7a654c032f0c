"""Cuts an epoch's tally into one for each segment that may be published."""

from collections.abc import Iterator, Sequence

import numpy as np

from ldpstream.protocol.messages import STRATA, Counts, Tally, Turns
from ldpstream.protocol.parts.metrics import SegmentColumn
from ldpstream.protocol.segments import FEWEST_USERS, MOST_VALUES, OTHER_SEGMENT, Breakdown, segment_key


def segment_tallies(columns: Sequence[SegmentColumn], tally: Tally) -> Iterator[tuple[str, Tally]]:
    """Yield each segment that has users, as `column=value`, with its tally."""
    for column, breakdown in zip(columns, tally.breakdowns, strict=False):
        names, counted = _published(column, breakdown), (breakdown.strata, breakdown.votes, breakdown.estimates)
        by_name = {name: [Counts(*counts.of_segment(key)) for counts in counted] for key, name in names.items()}
        if sum(strata.total for strata, _, _ in by_name.values()) < breakdown.strata.times.sum():
            by_name[OTHER_SEGMENT] = [Counts(*counts.of_others(list(names))) for counts in counted]
        for name, (strata, votes, estimates) in by_name.items():
            if strata.total:
                turns = Turns(strata=strata.dense(STRATA))
                yield f"{column.name}={name}", Tally(tally.epoch, strata.total, votes, estimates, turns, tally.metric)


def segment_votes(breakdowns: Sequence[Breakdown]) -> list[Counts]:
    """Return the votes of the segments that have the most voters."""
    found = []
    for votes in (breakdown.votes for breakdown in breakdowns):
        keys, voters = votes.totals()
        found += [Counts(*votes.of_segment(key)) for key in keys[np.argsort(-voters, kind="stable")[:MOST_VALUES]]]
    return found


def _published(column: SegmentColumn, breakdown: Breakdown) -> dict[int, str]:
    if column.values is not None:
        return {segment_key(value): value for value in column.values if value != OTHER_SEGMENT}
    keys, users = breakdown.strata.totals()
    largest = np.argsort(-users, kind="stable")[: MOST_VALUES + 1]
    names = {key: breakdown.names[key] for key in keys[largest[users[largest] >= FEWEST_USERS]].tolist()}
    kept = [(key, name) for key, name in names.items() if name != OTHER_SEGMENT][:MOST_VALUES]
    return dict(sorted(kept, key=lambda pair: pair[1]))
