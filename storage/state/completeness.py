"""Decides which epochs the input shows to be complete. It looks at turnout, never at values."""

from collections.abc import Mapping
from datetime import datetime

import numpy as np

from ldpstream.schemas.epochs import Epochs


def reached(turnout: Mapping[int, int]) -> int:
    """Return the last epoch that has more users than a few wrong clocks would explain, or 0.

    That is a tenth of the usual turnout, or else a hundredth of it and at least 50.
    """
    if not any(turnout.values()):
        return 0
    sizes = np.sort(list(turnout.values()))
    usual = sizes[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)]
    enough = min(usual / 10, max(50, usual / 100))
    return max(epoch for epoch, users in turnout.items() if users >= enough)


def complete_through(epochs: Epochs, last_reached: int, last_moment: int, now: datetime) -> int:
    """Return the last epoch that may close unasked: the one reached may still be filling up."""
    end = epochs.start_of(epochs.count + 1)
    ended = end <= now if isinstance(end, datetime) else last_moment >= end - 1
    return last_reached if last_reached == epochs.count and ended else max(0, last_reached - 1)
