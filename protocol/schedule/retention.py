"""Learns from turnout how soon users come back and how many never do, and from that how much sooner to call them.

A user who may never return should be called early, or its answer is lost. But one who stays has then spent its answer,
and must be stood for by a few others with large weights. The variance of the weighted answers is least when the chance
of being called at a k-th turn is proportional to the square root of the number of users who reach one.

Turns are counted in classes: class c holds a user's turns from the 2^c-th up to the 2^(c + 1)-th.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ldpstream.protocol.messages import TURN_CLASSES, TurnSums
from ldpstream.protocol.schedule import tuning

_NO_LOSS = 1 - 1e-9
"""Above this, a geometric series is summed as a constant one, since its formula would divide by 0."""


def _zeros() -> list[float]:
    return [0.0] * TURN_CLASSES


@dataclass
class Retention:
    """Sums for each turn class: the first two since the study began, and the others since the last review."""

    waiting: list[float] = field(default_factory=_zeros)
    """Users whose latest turn is in the class. They are between turns, or have left."""
    taken: list[float] = field(default_factory=_zeros)
    """Turns that have been taken in the class."""
    waiting_sum: list[float] = field(default_factory=_zeros)
    """`waiting`, added up over the epochs, each by its fullness."""
    taken_sum: list[float] = field(default_factory=_zeros)
    """`taken`, likewise."""
    came_back: list[float] = field(default_factory=_zeros)
    """Turns that followed one in the class."""
    ages: list[float] = field(default_factory=_zeros)
    """Over the turns in the class, the sum of the epochs since their users' first turns."""
    earlier_turns: list[float] = field(default_factory=_zeros)
    """Over the same turns, the sum of the turns that their users had had before."""

    def add(self, turnout: TurnSums, fullness: float = 1.0) -> None:
        """Take in one epoch, which had this share of the usual turnout.

        Users who stay away during an outage or a holiday have not left. So an epoch counts as only that much waiting.
        """
        moved_on = np.append(turnout.entering[1:], 0)
        self.waiting_sum = (self.waiting_sum + fullness * np.array(self.waiting)).tolist()
        self.taken_sum = (self.taken_sum + fullness * np.array(self.taken)).tolist()
        self.came_back = (self.came_back + turnout.users - turnout.entering + moved_on).tolist()
        self.ages = (self.ages + turnout.ages).tolist()
        self.earlier_turns = (self.earlier_turns + turnout.earlier_turns).tolist()
        self.waiting = (self.waiting + turnout.entering - moved_on).tolist()
        self.taken = (self.taken + turnout.users).tolist()

    def after_review(self) -> "Retention":
        """Return the sums with which the time after a review begins."""
        return Retention(self.waiting, self.taken)

    def scaled(self, factor: float) -> "Retention":
        """Return the sums of so many times as many users."""
        return Retention(*([factor * each for each in sums] for sums in vars(self).values()))

    def gap(self, classes: slice = slice(None)) -> float | None:
        """Return the mean number of epochs from one turn to the next, or None if nobody has come back."""
        turns = sum(self.earlier_turns[classes])
        return sum(self.ages[classes]) / turns if turns else None

    def usual_gap(self, age: int) -> float | None:
        """Return the mean gap, with those that a study of this age has not yet seen end.

        It is at most what Little's law gives if nobody has left: the users who wait, over those who come back.
        """
        if not (seen := self.gap()) or not sum(self.came_back):
            return None
        return max(seen, min(_with_unseen(seen, age), sum(self.waiting_sum) / sum(self.came_back)))

    def attrition(self, turns_left: list[float], age: int, review_gap: int) -> list[float]:
        """Return, for each class, the chance of being called that is worth adding because its users may leave.

        It is the chance under the square-root rule, less the even chance that a user who is sure to stay would get.
        Users may only seem to leave, so a class never adds more than MOST_SPENT_AT_ONCE before the next review.

        Args:
            turns_left: For each class, how many more turns a user would have if it stayed.
            age: The study's, in epochs.
            review_gap: The most epochs until the next review.
        """
        losses = self._losses(age)
        chances = []
        for number, turns in enumerate(max(1.0, turns) for turns in turns_left):
            most = 1 - (1 - tuning.MOST_SPENT_AT_ONCE) ** (1 / min(2**number, review_gap))
            chances.append(min(most, 1 / _worth_of_turns(losses, number, turns) - 1 / turns))
        return chances

    def _losses(self, age: int) -> list[float]:
        """Return the share of each class's turns that were a user's last.

        By Little's law, the users who are only between turns number the gap times the returns in an epoch. The rest of
        those who are waiting have left, as far as chance cannot explain so few returns.
        """
        losses: list[float] = []
        for number in range(TURN_CLASSES):
            this_and_next = slice(number, number + 2)
            gap = _with_unseen(max(self.gap(this_and_next) or 1.0, self.gap() or 1.0), age)
            # A schedule that is rebuilt from a part of a study's tallies has not counted all who wait.
            due = max(0.0, self.waiting_sum[number]) / gap
            by_chance = tuning.CLEAR_LOSS * math.sqrt(due * (1 - 1 / gap))
            lost = gap * max(0.0, due - self.came_back[number] - by_chance)
            guess = losses[-1] / tuning.LOSS_FROM_CLASS_TO_CLASS if losses else 0.0
            loss = (lost + tuning.PRIOR_TURNS * guess) / (self.taken_sum[number] + tuning.PRIOR_TURNS)
            losses.append(min(tuning.MOST_LOSS, loss))
        return losses


def _with_unseen(gap: float, age: int) -> float:
    """Return a mean gap that is raised for the long gaps which have not ended yet, in a study of this age."""
    return gap * (1 + tuning.UNSEEN_GAPS * gap / max(1, age))


def _worth_of_turns(losses: list[float], first_class: int, turns: float) -> float:
    """Return the sum, over the next turns from the middle of a class, of the square root of the chance to reach each.

    Under the square-root rule, a user's whole chance of being called is divided in those proportions, so the next turn
    gets one over this sum.
    """
    total, root = 0.0, 1.0
    for number in range(first_class, TURN_CLASSES):
        steps = min(turns, math.ceil(2**number / 2) if number == first_class else 2**number)
        kept = math.sqrt(1 - losses[number])
        total += root * (steps if kept > _NO_LOSS else (1 - kept**steps) / (1 - kept))
        root, turns = root * kept**steps, turns - steps
    return max(1.0, total)
