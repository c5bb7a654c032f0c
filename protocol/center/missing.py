"""Devices that were active and not heard from: how many there were, and what they may have hidden."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ldpstream.protocol.center.readings import Distribution, Leader, Level, Reading
from ldpstream.protocol.messages import Tally

_Share = TypeVar("_Share", Level, Leader)
_ORDINARY_DIP = 0.9


def share_received(tally: Tally, earlier: Sequence[int], *, is_final: bool) -> float:
    """Return the share of an epoch's active devices that have been heard, given the turnout of earlier epochs.

    A device that is offline cannot say that it was active. So while an epoch is open, a usual turnout is expected. In
    the end only a fall well below the quiet epochs, such as weekends, is taken for devices that are missing.
    """
    known = tally.active + tally.absent
    usual = float(np.quantile(earlier, 0.25 if is_final else 0.5, method="lower")) if earlier else 0.0
    expected = known if is_final and known >= _ORDINARY_DIP * usual else max(known, usual)
    return tally.active / expected if expected else 1.0


def widened(low: Any, high: Any, received: float) -> tuple[Any, Any]:
    """Return an interval for all devices from one for those that were heard. The others may have had any values."""
    missing = 1 - received
    return low - missing * np.clip(low, 0, 1), high + missing * (1 - np.clip(high, 0, 1))


def allowing_for_missing(reading: Reading) -> Reading:
    """Return a reading with all its intervals widened by the share of reports that did not come."""
    if reading.received is None:
        return reading
    received = reading.received

    def wider(share: _Share) -> _Share:
        low, high = widened(share.low, share.high, received)
        return replace(share, low=float(low), high=float(high))

    found = reading.distribution
    return replace(
        reading,
        level=reading.level and wider(reading.level),
        leaders=tuple(map(wider, reading.leaders)),
        distribution=found and Distribution(tuple(map(wider, found.bins)), tuple(map(wider, found.cumulative))),
    )
