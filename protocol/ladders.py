"""Local tests: how a voter decides, from its own values, that something has changed.

The answer goes only to the vote randomizer, so how it is reached costs no privacy. A ladder keeps a
row of memory for each voter, all zero after an update until the voter is next active.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from ldpstream.protocol.activity import Activity
from ldpstream.protocol.arrays import Flags, Floats, Ints, Memory
from ldpstream.protocol.item_randomizers import Projection
from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.mixing import mix

_CACHED_ENTRIES = 1 << 14


@dataclass(frozen=True)
class PaperLadder:
    """The paper's Vote: the further a mean has moved from its anchor, the more epochs may carry a yes.

    Rung b has the threshold τ_b = 2(b + 1)·radius, and votes in epochs that 2^(top − b) divides.
    """

    radius: float
    top: int
    tolerance: float = 0.0
    """Added to every threshold, so that smaller changes are ignored."""

    def blank(self, voters: int) -> Memory:
        """Columns of memory: whether there is an anchor, and the anchor."""
        return np.zeros((voters, 2))

    def threshold(self, epoch: int) -> float:
        """Return τ of the lowest rung that may vote in this epoch."""
        return (
            2 * (1 + min(b for b in range(self.top + 1) if epoch % 2 ** (self.top - b) == 0)) * self.radius
            + self.tolerance
        )

    def observe(self, memory: Memory, activity: Activity, bulletin: Bulletin, salts: Ints) -> Flags:
        """Take an epoch's activity into `memory`, and return who wants to say yes."""
        anchored, anchor = memory.T
        anchor[:] = np.where(anchored, anchor, activity.means)
        anchored[:] = 1
        return np.asarray(np.abs(activity.means - anchor) > self.threshold(bulletin.epoch))


@dataclass(frozen=True)
class HeavyLadder:
    """The paper's HeavyVote: the same rungs, for √w·‖ΦΔ‖∞, where Δ is the change in the histogram."""

    rungs: PaperLadder
    projection: Projection

    def blank(self, voters: int) -> Memory:
        """Each voter's memory is one array: its anchor's keys, and then their shares."""
        return np.zeros((voters, 1), object)

    def observe(self, memory: Memory, activity: Activity, bulletin: Bulletin, salts: Ints) -> Flags:
        """Take an epoch's activity into `memory`, and return who wants to say yes."""
        histograms, threshold = activity.histograms, self.rungs.threshold(bulletin.epoch)
        yes = np.zeros(len(activity), bool)
        for voter, (start, end) in enumerate(zip(histograms.offsets, histograms.offsets[1:], strict=False)):
            keys, shares = histograms.keys[start:end], histograms.shares[start:end]
            if not isinstance(memory[voter, 0], np.ndarray):
                memory[voter, 0] = np.concatenate([keys, shares])
            elif threshold < 2:
                old_keys, old_shares = memory[voter, 0].reshape(2, -1)
                moved, places = np.unique(np.concatenate([keys, old_keys.astype(np.int64)]), return_inverse=True)
                change = np.asarray(np.bincount(places, np.concatenate([shares, -old_shares])), np.float64)
                yes[voter] = self._exceeds(moved, change, threshold)
        return yes

    def _exceeds(self, keys: Ints, change: Floats, threshold: float) -> bool:
        """√w·‖ΦΔ‖∞ ≤ ‖Δ‖₁ clears most voters, and a real change shows within the first few rows."""
        if np.abs(change).sum() <= threshold:
            return False
        width = self.projection.width
        return any(
            np.abs(change @ self.projection.signs(keys[:, None], np.arange(rows.start, rows.stop))).max() > threshold
            for rows in [slice(0, min(64, width)), *self.projection.blocks(width, len(keys))]
        )


@dataclass(frozen=True)
class FixedWorkLadder(HeavyLadder):
    """Decides as HeavyLadder does, and always does the work of the worst case, so that its time tells nothing."""

    most_keys: int
    """In an epoch and its anchor together."""

    def _exceeds(self, keys: Ints, change: Floats, threshold: float) -> bool:
        spare = (0, max(0, self.most_keys - len(keys)))
        all_keys, all_change, width = np.pad(keys, spare)[:, None], np.pad(change, spare), self.projection.width
        step = max(1, _CACHED_ENTRIES // len(all_keys))
        largest = [
            np.abs(all_change @ self.projection.signs(all_keys, np.arange(start, min(width, start + step)))).max()
            for start in range(0, width, step)
        ]
        return bool(min(np.max(largest), np.abs(change).sum()) > threshold)


@dataclass(frozen=True)
class WindowLadder:
    """Compares the last few epochs with all earlier ones since the anchor, by the voter's own counts.

    A rung is tried whenever its span divides the number of epochs since the update. Long spans catch
    small changes later, but in many voters at once, which is what the center can see.
    """

    spans: tuple[int, ...]
    thresholds: tuple[float, ...]
    """For each span, the likelihood-ratio statistic (a squared z-score) that makes a yes."""
    buckets: int = 1
    """Items are hashed into this many shares, each voter in its own way, and each share is tested."""
    tolerance: float = 0.0
    """Taken off every change before it is tested."""

    def blank(self, voters: int) -> Memory:
        """Columns of memory: the age when last active, then events and sums, overall and for each span."""
        return np.zeros((voters, 1 + (1 + self.buckets) * (1 + len(self.spans))))

    def observe(self, memory: Memory, activity: Activity, bulletin: Bulletin, salts: Ints) -> Flags:
        """Take an epoch's activity into `memory`, and return who wants to say yes."""
        age = bulletin.epoch - bulletin.last_update
        fresh = activity.events[:, None] * np.column_stack([np.ones(len(activity)), self._shares(activity, salts)])
        last_age, (overall, *recents) = memory[:, 0], np.hsplit(memory[:, 1:], 1 + len(self.spans))
        overall += fresh
        yes = np.zeros(len(activity), bool)
        for span, threshold, recent in zip(self.spans, self.thresholds, recents, strict=True):
            recent[last_age <= (age - 1) // span * span] = 0
            recent += fresh
            if age and age % span == 0:
                yes |= _likelihood_ratio(recent, overall - recent, self.tolerance).max(axis=1) > threshold
        last_age[:] = age
        return yes

    def _shares(self, activity: Activity, salts: Ints) -> Floats:
        if self.buckets == 1:
            return activity.means
        histograms = activity.histograms
        owners = histograms.owners
        places = owners * self.buckets + mix(histograms.keys ^ salts[owners]) % self.buckets
        shares = np.bincount(places, histograms.shares, len(activity) * self.buckets)
        return np.asarray(shares, np.float64).reshape(-1, self.buckets)


def _likelihood_ratio(recent: Floats, earlier: Floats, tolerance: float) -> Floats:
    """Return the G statistic of recent against earlier events, taken as bits.

    Bits vary the most of all values in [0, 1], so for other values the test errs toward no.
    """
    events = recent[:, :1], np.maximum(earlier[:, :1], 0)
    now, before = (np.clip(sums[:, 1:] / np.maximum(sums[:, :1], 1e-12), 0, 1) for sums in (recent, earlier))
    now = now - np.clip(now - before, -tolerance, tolerance)
    pooled = np.clip((events[0] * now + events[1] * before) / (events[0] + events[1]), 1e-12, 1 - 1e-12)
    halves = (
        n * (rel_entr(p, pooled) + rel_entr(1 - p, 1 - pooled)) for n, p in zip(events, (now, before), strict=True)
    )
    return np.asarray(2 * sum(halves))
