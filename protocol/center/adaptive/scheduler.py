"""Decides how fast the reserve is spent, and when voters are recruited.

It decides only at updates, and at reviews whose epochs are fixed in advance. A running study's messages follow from
these rules, so they may change only under a new study key.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ldpstream.protocol.center.adaptive.cohorts import Cohort, cohort_among
from ldpstream.protocol.center.adaptive.moves import Moves
from ldpstream.protocol.center.adaptive.retention import Retention
from ldpstream.protocol.center.readings import Evidence
from ldpstream.protocol.messages import RESERVE_UNITS, TURN_CLASSES, Bulletin, Schedule, Tally, Turns
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.parts.reserve import FIRST_VOTERS, MOST_VOTERS, SHORTEST_REVIEW_GAP, Reserve

_COHORT_RETURN = 1.1
"""A cohort is recruited only if the stretch that it will watch is due this many times as many users."""
_FIRST_SAVED, _MOST_SAVED = 0.6, 0.8
"""The share of the reserve that is saved for bursts: at first, and once voters have announced many changes."""
_BRIEF_STRETCH = 2
"""Levels that last only this many epochs are over before a burst has paid, so nothing is saved for them."""
_BURSTS_IN_A_STRETCH = 16
"""A burst is spread over this part of the stretch that is expected, so that a passing spike wastes little of it."""
_LONGEST_BURST = 5
_LONG_SPAN = 16
_MOST_THRIFT = 0.55
_UNWATCHED = 0.3
"""An epoch without voters says this much about how long they would have stayed quiet."""
_RETENTION_KNOWN = 1 / 8
"""Until this part of the horizon has gone by, a user who seems to have left may only be slow to come back."""


@dataclass
class Scheduler:
    """All that the schedule goes by. What is counted here fades over a horizon."""

    age: int = 0
    """Epochs since the first with a user."""
    allowance: float = FIRST_VOTERS
    """The share of users who may still be made voters."""
    elapsed: float = 0.0
    watched: float = 0.0
    """Epochs with voters."""
    announced: float = 0.0
    """Updates that came promptly, and before the move had shown."""
    faint: float = 0.0
    """Updates after which the reports showed no clear move, so that little was gained by them."""
    unannounced: float = 0.0
    """Moves that the estimate messages showed first, or that voters were slow to see."""
    missed: float = 0.0
    """Those of them that came while there were voters."""
    has_missed: bool = False
    """Whether the present voters have missed one, on which they may have spent their yeses."""
    votes: float = 0.0
    """A recent epoch's number of them."""
    recruited: float = 0.0
    """How many the present voters were meant to send."""
    users: list[int] = field(default_factory=list)
    """The latest epoch's turnout, by turn class."""
    reserve: list[float] = field(default_factory=list)
    """How many of them are expected not to have been called."""
    retention: Retention = field(default_factory=Retention)
    moves: Moves = field(default_factory=Moves)

    def decide(self, roles: Reserve, decision: Bulletin, active: int) -> Bulletin:
        """Return GlobalUpdate's decision with the schedule that goes with it."""
        if not decision.updates:
            return decision
        epoch, is_update = decision.epoch, decision.is_update
        schedule = decision.schedule or Schedule(next_review=epoch, usual_gap=roles.first_gap)
        is_review = epoch >= schedule.next_review
        if is_review:
            schedule = self._reviewed(roles, schedule, epoch)
        if is_update or is_review:
            schedule = self._paced(roles, schedule, epoch, active, is_update)
        return replace(decision, schedule=schedule)

    def end_epoch(
        self,
        roles: Reserve,
        randomizer: MeanRandomizer | HadamardRandomizer,
        bulletins: tuple[Bulletin, Bulletin],
        tally: Tally,
        evidence: Evidence,
    ) -> None:
        """Take in an epoch, given its bulletins from before and after the vote."""
        before, decision = bulletins
        if decision.schedule is None:
            return
        if evidence.changed:
            self.moves, has_moved = self.moves.after_update(randomizer, evidence.weights), False
        else:
            has_moved = self.moves.has_moved(randomizer, evidence.weights, roles.horizon)
        is_slow = decision.is_update and not self.has_missed and _is_slow(before.anchored_at, decision.epoch)
        was_watched, fading = before.anchored_at > 0, 1 - 1 / roles.horizon
        self.elapsed = fading * self.elapsed + 1
        self.watched = fading * self.watched + (1 if was_watched else _UNWATCHED)
        self.announced = fading * self.announced + (
            decision.is_update and was_watched and not (self.has_missed or is_slow)
        )
        self.unannounced = fading * self.unannounced + (has_moved or is_slow)
        self.missed = fading * self.missed + (has_moved and was_watched) + is_slow / 2
        has_burst_ended = decision.epoch + 1 >= decision.schedule.burst_end
        self.faint = fading * self.faint + (has_burst_ended and self.moves.judge_update())
        self.has_missed |= has_moved
        self.votes += (tally.votes.total - self.votes) / SHORTEST_REVIEW_GAP
        if decision.anchored_at == decision.epoch:
            cohort = self._cohort(roles, decision.schedule, tally.active)
            self.allowance -= cohort.cost
            self.has_missed, self.votes, self.recruited = False, cohort.votes, cohort.votes
        self.allowance = min(MOST_VOTERS, self.allowance + (MOST_VOTERS - FIRST_VOTERS) / roles.horizon)
        if before.schedule and before.schedule.next_review != decision.schedule.next_review:
            self.retention = self.retention.restarted()
        self.retention.add(tally.turns or Turns())
        if tally.turns and tally.active:
            self.users, self.reserve = tally.turns.users.tolist(), (tally.turns.reserve / RESERVE_UNITS).tolist()
        self.age += 1

    def _reviewed(self, roles: Reserve, schedule: Schedule, epoch: int) -> Schedule:
        """Return the schedule with what turnout has shown, and without voters who are too few or too worn."""
        gap = self.retention.gap() or schedule.usual_gap
        ages = (1.5 * gap * 2.0 ** np.arange(TURN_CLASSES)).astype(np.int64)
        turns_left = 1 + (roles.epochs_left(epoch, ages) - 1) / gap
        known = min(1.0, self.age / (_RETENTION_KNOWN * roles.horizon)) ** 2
        attrition = self.retention.attrition(turns_left.tolist(), self.age)[: (self.age + roles.horizon).bit_length()]
        is_old = epoch - schedule.voters_since > roles.horizon / 2
        is_worn = self.has_missed or self.votes < self.recruited / 3 or is_old
        return replace(
            schedule,
            next_review=epoch + roles.review_gap(self.age),
            usual_gap=_rounded(gap),
            attrition=tuple(_rounded(known * self._thrift(roles, gap) ** 1.5 * chance) for chance in attrition),
            voters_since=0 if is_worn else schedule.voters_since,
        )

    def _paced(self, roles: Reserve, schedule: Schedule, epoch: int, active: int, is_update: bool) -> Schedule:
        """Return the schedule with its voters, its pace and, at an update, its burst."""
        left = float(roles.epochs_left(epoch, np.array([min(self.age, roles.horizon // 2)]))[0])
        is_prompt = is_update and self.age > 0 and not (self.has_missed or _is_slow(schedule.voters_since, epoch))
        announced = self.announced + is_prompt
        between_updates = (self.watched + roles.first_stretch) / (announced + 1)
        between_moves = (self.elapsed + roles.first_stretch) / (announced + self.unannounced + 1)
        stretch, trust = min(between_updates, between_moves), (announced + 1) / (announced + 1 + 2 * self.missed)
        if is_update or not schedule.voters_since:
            cohort = self._cohort(roles, schedule, active)
            clear = max(0.0, announced - self.faint)
            useful = trust * (clear + 1) / (clear + 1 + self.faint)
            is_worth_it = useful * min(stretch, left) / left > _COHORT_RETURN * cohort.hazard / schedule.usual_gap
            can_hear = cohort.is_full_enough(self._turnover(roles, schedule.usual_gap))
            is_recruited = is_worth_it and can_hear and cohort.cost <= self.allowance and left > SHORTEST_REVIEW_GAP
            schedule = replace(
                schedule,
                voters_since=epoch * is_recruited,
                voter_turns=cohort.turns,
                voter_hazard=_rounded(cohort.hazard) * is_recruited,
            )
        saved = trust * (_FIRST_SAVED + (_MOST_SAVED - _FIRST_SAVED) * announced / (announced + 2))
        saved *= max(0.0, 1 - _BRIEF_STRETCH / stretch)
        another_comes = bool(schedule.voters_since) * -math.expm1(-left / between_updates)
        schedule = replace(
            schedule, pace=_rounded((1 - saved * another_comes) * self._thrift(roles, schedule.usual_gap))
        )
        if not is_update or not (self.age or schedule.voters_since):
            return schedule
        lasts = 1 / (1 / stretch + 1 / left)
        span = min(_LONGEST_BURST, math.ceil(lasts / _BURSTS_IN_A_STRETCH))
        return replace(schedule, burst=_rounded(saved * lasts / span), burst_end=epoch + span)

    def _thrift(self, roles: Reserve, gap: float) -> float:
        """Return how much to slow down. With no end and with turnover, a study runs short of those who stay."""
        return 1 - _MOST_THRIFT * self._turnover(roles, gap)

    def _turnover(self, roles: Reserve, gap: float) -> float:
        """Return the share of all users so far who have left, or 0 in a study with an end."""
        if roles.has_end or not self.users:
            return 0.0
        return max(0.0, 1 - gap * sum(self.users) / max(1.0, sum(self.retention.waiting)))

    def _cohort(self, roles: Reserve, schedule: Schedule, active: int) -> Cohort:
        users, reserve = (self.users, self.reserve) if self.users else ([active], [float(active)])
        return cohort_among(users, reserve, active, roles.cohort, schedule.usual_gap)


def _is_slow(voters_since: int, epoch: int) -> bool:
    """Return whether voters try a long span in an epoch. An update that comes then is most likely of drift."""
    return voters_since > 0 and (epoch - voters_since) % _LONG_SPAN == 0


def _rounded(number: float) -> float:
    """Three figures keep a bulletin short, and the same on any machine."""
    return float(f"{number:.3g}") if number > 1e-9 else 0.0
