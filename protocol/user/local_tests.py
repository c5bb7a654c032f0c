"""Local tests: how a voter decides, from its own values, that something has changed.

The outcome goes only to the vote randomizer, so how it is reached costs no privacy. A test keeps a row of memory for
each voter, all zero after an update until the voter is next active.
"""

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints, Memory
from ldpstream.protocol.hashing.mixing import mix
from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.parts.item_randomizers import Projection
from ldpstream.protocol.parts.thresholds import HeavyThreshTest, LocalTest, ThreshTest, WindowTest
from ldpstream.protocol.user.activity import Activity

_CACHED_ENTRIES = 1 << 14
"""A padded test works through Φ in blocks of this many entries, which fit in the processor's cache."""
_FIRST_ROWS = 64
"""Of Φ, which an unpadded test tries before the rest."""
_LARGEST_MOVE = 2
"""Two histograms differ by at most this much in all, so a higher threshold is never passed."""
_TINY = 1e-12
"""Keeps a ratio, and a logarithm, away from 0."""


def blank_memory(test: LocalTest, voters: int) -> Memory:
    """Return the memory of voters who have no anchor."""
    match test:
        case ThreshTest():  # whether there is an anchor, and the anchor
            return np.zeros((voters, 2))
        case HeavyThreshTest():  # one array: the anchor's keys, and then their shares
            return np.zeros((voters, 1), object)
        case WindowTest():  # the age when last active, then events and sums, overall and for each span
            return np.zeros((voters, 1 + (1 + test.buckets) * (1 + len(test.spans))))


def observe(
    test: LocalTest, memory: Memory, activity: Activity, bulletin: Bulletin, salts: Ints, padded_keys: int = 0
) -> Flags:
    """Take an epoch's activity into `memory`, and return who wants to say yes.

    With `padded_keys`, HeavyThresh's test always does the work of its worst case for that many items, so that its
    time tells nothing. The other tests always take the same time.
    """
    match test:
        case ThreshTest():
            return _observe_mean(memory, activity, test.threshold(bulletin.epoch))
        case HeavyThreshTest():
            return _observe_histogram(
                test.projection, memory, activity, test.rungs.threshold(bulletin.epoch), padded_keys
            )
        case WindowTest():
            return _observe_windows(test, memory, activity, bulletin.epoch - bulletin.anchored_at, salts)


def _observe_mean(memory: Memory, activity: Activity, threshold: float) -> Flags:
    """The paper's Vote: yes if the mean is further than the threshold from the first since the update."""
    anchored, anchor = memory.T
    anchor[:] = np.where(anchored, anchor, activity.means)
    anchored[:] = 1
    return np.asarray(np.abs(activity.means - anchor) > threshold)


def _observe_histogram(
    projection: Projection, memory: Memory, activity: Activity, threshold: float, padded_keys: int
) -> Flags:
    """The paper's HeavyVote: yes if any row of the hashed histogram has moved by more than the threshold."""
    histograms, yes = activity.histograms, np.zeros(len(activity), bool)
    for voter, (start, end) in enumerate(zip(histograms.offsets, histograms.offsets[1:], strict=False)):
        keys, shares = histograms.keys[start:end], histograms.shares[start:end]
        if not isinstance(memory[voter, 0], np.ndarray):
            memory[voter, 0] = np.concatenate([keys, shares])
        elif threshold < _LARGEST_MOVE:
            old_keys, old_shares = memory[voter, 0].reshape(2, -1)
            moved, places = np.unique(np.concatenate([keys, old_keys.astype(np.int64)]), return_inverse=True)
            change = np.asarray(np.bincount(places, np.concatenate([shares, -old_shares])), np.float64)
            if padded_keys:
                yes[voter] = _largest_move(projection, moved, change, padded_keys) > threshold
            else:
                yes[voter] = _exceeds(projection, moved, change, threshold)
    return yes


def _exceeds(projection: Projection, keys: Ints, change: Floats, threshold: float) -> bool:
    """√w·‖ΦΔ‖∞ ≤ ‖Δ‖₁ clears most voters, and a real change shows within the first few rows."""
    if np.abs(change).sum() <= threshold:
        return False
    blocks = [slice(0, min(_FIRST_ROWS, projection.width)), *projection.blocks(projection.width, len(keys))]
    return any(_largest_in(projection, keys, change, rows.start, rows.stop) > threshold for rows in blocks)


def _largest_move(projection: Projection, keys: Ints, change: Floats, padded_keys: int) -> float:
    """Return √w·‖ΦΔ‖∞, after as much work as `padded_keys` items would take."""
    spare = (0, max(0, padded_keys - len(keys)))
    all_keys, all_change, width = np.pad(keys, spare), np.pad(change, spare), projection.width
    step = max(1, _CACHED_ENTRIES // len(all_keys))
    largest = max(_largest_in(projection, all_keys, all_change, n, min(width, n + step)) for n in range(0, width, step))
    return min(largest, float(np.abs(change).sum()))


def _largest_in(projection: Projection, keys: Ints, change: Floats, first_row: int, end_row: int) -> float:
    return float(np.abs(change @ projection.signs(keys[:, None], np.arange(first_row, end_row))).max())


def _observe_windows(test: WindowTest, memory: Memory, activity: Activity, age: int, salts: Ints) -> Flags:
    """Add the epoch's events to each span's current block, and test the blocks that end now against all earlier events.

    `age` is the number of epochs since the anchor. A block is emptied first if its voter has been idle since it began.
    """
    fresh = activity.events[:, None] * np.column_stack([np.ones(len(activity)), _shares(activity, test.buckets, salts)])
    last_age, (overall, *recents) = memory[:, 0], np.hsplit(memory[:, 1:], 1 + len(test.spans))
    overall += fresh
    yes = np.zeros(len(activity), bool)
    for span, threshold, recent in zip(test.spans, test.thresholds, recents, strict=True):
        recent[last_age <= (age - 1) // span * span] = 0
        recent += fresh
        if age and age % span == 0:
            yes |= _likelihood_ratio(recent, overall - recent, test.tolerance).max(axis=1) > threshold
    last_age[:] = age
    return yes


def _shares(activity: Activity, buckets: int, salts: Ints) -> Floats:
    """Return each voter's mean, or else its share of events in each bucket of a hash that is salted by its id."""
    if buckets == 1:
        return activity.means
    histograms = activity.histograms
    owners = histograms.owners
    places = owners * buckets + mix(histograms.keys ^ salts[owners]) % buckets
    return np.asarray(np.bincount(places, histograms.shares, len(activity) * buckets), np.float64).reshape(-1, buckets)


def _likelihood_ratio(recent: Floats, earlier: Floats, tolerance: float) -> Floats:
    """Return the G statistic of recent against earlier events, taken as bits.

    Bits vary the most of all values in [0, 1], so for other values the test errs toward no.
    """
    events = recent[:, :1], np.maximum(earlier[:, :1], 0)
    now, before = (np.clip(sums[:, 1:] / np.maximum(sums[:, :1], _TINY), 0, 1) for sums in (recent, earlier))
    now = now - np.clip(now - before, -tolerance, tolerance)
    pooled = np.clip((events[0] * now + events[1] * before) / np.maximum(sum(events), _TINY), _TINY, 1 - _TINY)
    halves = (
        n * (_relative_entropy(p, pooled) + _relative_entropy(1 - p, 1 - pooled))
        for n, p in zip(events, (now, before), strict=True)
    )
    return np.asarray(2 * sum(halves))


def _relative_entropy(p: Floats, q: Floats) -> Floats:
    return p * np.log(np.where(p > 0, p / q, 1))
