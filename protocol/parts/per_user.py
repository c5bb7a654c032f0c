"""What one user's epoch is worth, where that is not the mean of its events."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class PerUser:
    """Turns a user's events, each a share x of their range, into one value in [0, 1].

    any    1 if some x is above 0
    none   1 if none is
    sum    the sum of (start + scale · x), less `lowest`, clamped to [0, 1]

    The three numbers are in units of the width of `user_range`.
    """

    rule: Literal["any", "none", "sum"]
    start: float = 0.0
    scale: float = 1.0
    lowest: float = 0.0
