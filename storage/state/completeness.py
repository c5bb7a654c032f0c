"""Decides which epochs the input shows to be complete. It looks at turnout, never at values."""

from collections.abc import Mapping
from datetime import datetime

import numpy as np

from ldpstream.schemas.epochs import Epochs

_ENOUGH_OF_USUAL, _ENOUGH_OF_MANY, _ENOUGH_USERS = 10, 100, 50


def usual_turnout(turnout: Mapping[int, int]) -> int:
    """Return the turnout of the epoch that the median user is in, which many nearly empty epochs do not lower."""
    sizes = np.sort(list(turnout.values()))
    return int(sizes[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)])


def fewest_to_reach(usual: int) -> float:
    """Return a tenth of the usual turnout, or else a hundredth of it and at least 50."""
    return min(usual / _ENOUGH_OF_USUAL, max(_ENOUGH_USERS, usual / _ENOUGH_OF_MANY))


def reached(turnout: Mapping[int, int]) -> int:
    """Return the last epoch that has more users than a few wrong clocks would explain, or 0."""
    if not any(turnout.values()):
        return 0
    enough = fewest_to_reach(usual_turnout(turnout))
    return max(epoch for epoch, users in turnout.items() if users >= enough)


def last_reached(epochs: Epochs, turnout: Mapping[int, int], now: datetime) -> int:
    """Return the last epoch that the input has `reached`. With no end, rows far ahead are taken to be misdated.

    Rows in the future count only as far as they go on without a break, and rounds only until a break of a horizon.
    """
    if epochs.count:
        return reached(turnout)
    last = max(0 if epochs.rounds else epochs.at(now.timestamp()), min(turnout, default=0))
    for epoch in sorted(turnout):
        if last < epoch <= last + (epochs.span if epochs.rounds else 1):
            last = epoch
    return reached({epoch: users for epoch, users in turnout.items() if epoch <= last})


def complete_through(epochs: Epochs, latest: int, last_moment: int, now: datetime) -> int:
    """Return the last epoch that the rows show to be complete, given the latest reached and the last row's time.

    The one that was reached may still be filling up, unless it is the study's last and has ended.
    """
    end = epochs.start_of(epochs.last + 1)
    ended = end <= now if isinstance(end, datetime) else last_moment >= end - 1
    return latest if latest == epochs.last and ended else max(0, latest - 1)
