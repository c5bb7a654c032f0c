"""Made-up tallies for a scheduler. There are no users and no noise: each count is its expectation."""

from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.messages import RESERVE_UNITS, STRATA, Counts, Tally, TurnSums
from ldpstream.protocol.schedule.schedulers import scheduler_for
from ldpstream.schemas import parse_study
from support import worlds

STRATUM = 40
"""All users share it, so all answers weigh the same."""


def adaptive_plan(count=None, horizon=None, **keys):
    return parse_study(worlds.adaptive_keys(count, horizon, **keys)).plan()


def votes_of(plan, voters, yes_share):
    ones = round(voters * plan.vote.chance(yes_share))
    return Counts.of_dense([voters - ones, ones])


def turn_sums(users_by_turn, gap=1):
    """Return the sums of users who have no role, and who come every `gap` epochs. Index 0 is their first turn."""
    users = np.rint(users_by_turn).astype(np.int64)
    turns = np.arange(1, len(users) + 1)
    return TurnSums.of(turns, gap * (turns - 1), users * RESERVE_UNITS, np.full(users.sum(), STRATUM), users)


@dataclass
class Course:
    """How a study goes. Each function is given the epoch."""

    rate: object = lambda epoch: 0.3
    yes_share: object = lambda epoch: 0.0
    """Of the voters."""
    turnout: object = None
    """The active users, by turn. By default there are `users`, who are there from the first epoch to the last."""
    users: int = 50_000
    gap: int = 1
    voters: object = lambda epoch: 1000
    answers: int = 500

    def tally(self, plan, before):
        """Return the tally of the epoch of a bulletin from before the vote."""
        epoch = before.epoch
        votes = votes_of(plan, self.voters(epoch), self.yes_share(epoch)) if before.anchored_at else Counts()
        times = np.rint(self.answers * plan.randomizer.probabilities(np.array([self.rate(epoch)]))[:, 0])
        answers = Counts.of_dense(times)
        if not plan.has_reserve:
            return Tally(epoch, self.users, votes, answers)
        by_turn = self.turnout(epoch) if self.turnout else [0] * ((epoch - 1) // self.gap) + [self.users]
        turns = turn_sums(by_turn, self.gap)
        answers = Counts(answers.values * STRATA + STRATUM, answers.times)
        return Tally(epoch, int(turns.users.sum()), votes, answers, turns)

    def run(self, plan, epochs=None):
        """Return each epoch's tally, its evidence and its bulletin from after the vote, as three tuples."""
        scheduler, steps = scheduler_for(plan), []
        for _ in range(epochs or plan.horizon):
            tally = self.tally(plan, scheduler.bulletin)
            steps.append((tally, *scheduler.end_epoch(tally)))
        return tuple(zip(*steps, strict=True))

    def bulletins(self, plan, epochs=None):
        """Return the bulletins from after the vote, by epoch."""
        return {bulletin.epoch: bulletin for bulletin in self.run(plan, epochs)[2]}


def jumps(*epochs, announced=True, size=0.4, **keys):
    """Return a course whose rate goes up and down by `size` in these epochs. If `announced`, all voters say so."""
    return Course(
        rate=lambda epoch: 0.3 + size * (sum(epoch >= each for each in epochs) % 2),
        yes_share=lambda epoch: 1.0 if announced and epoch in epochs else 0.0,
        **keys,
    )
