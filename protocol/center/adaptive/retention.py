"""Learns from turnout how soon users come back, and how many never do.

Weights have the least variance when the chance at a k-th turn is proportional to the square root of the number of
users who reach one. Turn class c holds the turns from 2^c up to 2^(c + 1).
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ldpstream.protocol.messages import TURN_CLASSES, Turns

_PRIOR_TURNS = 50
"""A class's own losses are believed once it has had many more turns than this."""
_UNSEEN_GAPS = 3
"""A young study has seen only the short gaps. It takes them to be longer by this, times the gap over its age."""


def _zeros() -> list[float]:
    return [0.0] * TURN_CLASSES


@dataclass
class Retention:
    """Sums for each turn class: the first two since the study began, and the others since the last review."""

    waiting: list[float] = field(default_factory=_zeros)
    """Users whose latest turn is in the class."""
    taken: list[float] = field(default_factory=_zeros)
    waiting_sum: list[float] = field(default_factory=_zeros)
    taken_sum: list[float] = field(default_factory=_zeros)
    came_back: list[float] = field(default_factory=_zeros)
    """Turns that followed one in the class."""
    ages: list[float] = field(default_factory=_zeros)
    earlier_turns: list[float] = field(default_factory=_zeros)

    def add(self, turnout: Turns) -> None:
        """Take in one epoch."""
        moved_on = np.append(turnout.entering[1:], 0)
        self.waiting_sum = np.add(self.waiting_sum, self.waiting).tolist()
        self.taken_sum = np.add(self.taken_sum, self.taken).tolist()
        self.came_back = (self.came_back + turnout.users - turnout.entering + moved_on).tolist()
        self.ages = (self.ages + turnout.ages).tolist()
        self.earlier_turns = (self.earlier_turns + turnout.earlier_turns).tolist()
        self.waiting = (self.waiting + turnout.entering - moved_on).tolist()
        self.taken = (self.taken + turnout.users).tolist()

    def restarted(self) -> "Retention":
        """Return the sums with which the time after a review begins."""
        return Retention(self.waiting, self.taken)

    def gap(self, classes: slice = slice(None)) -> float | None:
        """Return the mean number of epochs from one turn to the next, if anyone has come back."""
        turns = sum(self.earlier_turns[classes])
        return sum(self.ages[classes]) / turns if turns else None

    def attrition(self, turns_left: list[float], age: int) -> list[float]:
        """Return, for each class, the chance of being called that is worth adding because its users may leave."""
        losses = self._losses(age)
        return [
            1 / _worth_of_turns(losses, number, turns) - 1 / turns
            for number, turns in enumerate(max(1.0, turns) for turns in turns_left)
        ]

    def _losses(self, age: int) -> list[float]:
        """Return the share of each class's turns that were a user's last.

        By Little's law, those who are only between turns number the gap times the returns in an epoch. Where little
        is known, a class is taken to lose users half as fast as the one before, as under a power law.
        """
        losses: list[float] = []
        for number in range(TURN_CLASSES):
            gap = max(self.gap(slice(number, number + 2)) or 1.0, self.gap() or 1.0)
            gap *= 1 + _UNSEEN_GAPS * gap / max(1, age)
            lost = max(0.0, self.waiting_sum[number] - gap * self.came_back[number])
            guess = losses[-1] / 2 if losses else 0.0
            losses.append(min(0.99, (lost + _PRIOR_TURNS * guess) / (self.taken_sum[number] + _PRIOR_TURNS)))
        return losses


def _worth_of_turns(losses: list[float], first_class: int, turns: float) -> float:
    """Return the sum, over the next turns from the middle of a class, of the root of the chance to reach each."""
    total, root = 0.0, 1.0
    for number in range(first_class, TURN_CLASSES):
        steps = min(turns, math.ceil(2**number / 2) if number == first_class else 2**number)
        kept = math.sqrt(1 - losses[number])
        total += root * (steps if kept > 1 - 1e-9 else (1 - kept**steps) / (1 - kept))
        root, turns = root * kept**steps, turns - steps
    return max(1.0, total)
