"""The adaptive schedule: how fast the reserve is spent, when voters are recruited, and how large a burst is.

Each user can afford one answer, so the reserve is a budget to be spread over the epochs that are left. If the tracked
value moves in every epoch, it is best spent evenly. If the value holds still and then jumps, it is best spent just
after the jumps, which voters announce. Which kind of signal this is, nobody has said. So the schedule keeps a record of
how often changes come and of how many of them voters announce first, and from that sets three things:

- whether to recruit voters, who cost users that could have answered;
- the share of the reserve to save for bursts, and so the even pace for the rest;
- at an update, the burst: the saved share of the stretch that is expected to follow, spent in a few epochs.

Voters cannot see a change that is small beside the noise in one user's events. So when an epoch's few answers hint at
a change, the next epoch is a *follow-up*: a burst that is large enough to settle whether there was one.

It also calls users sooner where many never come back (`retention.py`). The schedule changes only at updates, reviews
and follow-ups. All are rare, so that a gateway can take users through many epochs in one pass.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ldpstream.protocol.evidence import Evidence
from ldpstream.protocol.messages import RESERVE_UNITS, TURN_CLASSES, Bulletin, Schedule, Tally, TurnSums
from ldpstream.protocol.parts.item_randomizers import AnswerRandomizer
from ldpstream.protocol.parts.reserve import FIRST_VOTERS, FOLLOW_UPS_AT_ONCE, MOST_VOTERS, SHORTEST_REVIEW_GAP, Reserve
from ldpstream.protocol.schedule import tuning
from ldpstream.protocol.schedule.change_test import ChangeTest
from ldpstream.protocol.schedule.cohorts import Cohort, cohort_among
from ldpstream.protocol.schedule.retention import Retention

_NEGLIGIBLE_CHANCE = 1e-9


@dataclass
class _Record:
    """What the schedule has learned. The counts from `elapsed` to `missed` decay by 1/horizon in each epoch."""

    age: int = 0
    """Epochs since the first that had a user."""
    allowance: float = FIRST_VOTERS
    """The share of users who may still be made voters. It is refilled evenly over the horizon."""
    follow_ups: float = FOLLOW_UPS_AT_ONCE
    """How many may be made now."""
    hinting_answers: int = 0
    """How many answers the latest epoch had, if they hinted at a change. Otherwise 0."""
    elapsed: float = 0.0
    """Epochs."""
    watched: float = 0.0
    """Epochs that had voters, and a part of each that had none."""
    announced: float = 0.0
    """Updates that voters called for promptly, and before the answers had shown the change."""
    unconfirmed: float = 0.0
    """Updates after which the answers showed no clear change, so that little was gained by them."""
    unannounced: float = 0.0
    """Changes that the answers showed first, or that voters took a long span to see."""
    missed: float = 0.0
    """Those of the unannounced changes that came while there were voters."""
    has_missed: bool = False
    """Whether the present voters have missed a change, on which many may have spent their one yes."""
    votes: float = 0.0
    """A moving average of the number of votes in an epoch."""
    recruited: float = 0.0
    """How many votes the present voters were meant to send in an epoch."""
    turnout: float = 0.0
    """The usual number of active users: a moving average over the epochs that had any."""
    users: list[int] = field(default_factory=list)
    """The active users of the latest epoch that had any, by turn class."""
    reserve: list[float] = field(default_factory=list)
    """How many of those are expected not to have been called."""
    share: float = 1.0
    """The metric's share of the users that these counts are for, as a multiple of its first."""


@dataclass(frozen=True)
class _Outlook:
    """What the record says of the epochs to come. Times are in epochs."""

    left: float
    """The time over which a typical user's chance of being called is spread."""
    announced: float
    """The record's count, with the update that is being decided if it is a prompt one."""
    between_updates: float
    stretch: float
    """The time from one change to the next, whether voters announce it or not."""
    trust: float
    """About the chance that voters announce the next change: their record, starting from one success."""


class Pacing:
    """Sets one metric's schedule, and learns from each epoch how to set the next."""

    def __init__(self, reserve: Reserve, randomizer: AnswerRandomizer) -> None:
        self._reserve, self._randomizer = reserve, randomizer
        self._record, self._retention, self._change_test = _Record(), Retention(), ChangeTest()

    def amend(self, reserve: Reserve, share: float) -> None:
        """Go on with another horizon, or with another multiple of the metric's first share of the users.

        Users are dealt at random, so every count of them changes in proportion. Otherwise those who were dealt to
        another metric would seem to have left. Doing this again changes nothing.
        """
        record, self._reserve = self._record, reserve
        if (factor := share / record.share) not in (0, 1):
            record.share, record.turnout = share, factor * record.turnout
            record.users = [round(factor * users) for users in record.users]
            record.reserve = [factor * uncalled for uncalled in record.reserve]
            self._retention = self._retention.scaled(factor)

    def schedule_for(self, bulletin: Bulletin, active: int) -> Schedule:
        """Return the schedule of an epoch, given a bulletin that has the old one and says whether this is an update."""
        epoch = bulletin.epoch
        schedule = bulletin.schedule or Schedule(next_review=epoch, usual_gap=self._reserve.first_gap)
        is_review = epoch >= schedule.next_review
        if is_review:
            schedule = self._reviewed(schedule, epoch)
        if is_review or bulletin.is_update:
            outlook = self._outlook(schedule, epoch, bulletin.is_update)
            if bulletin.is_update or not schedule.voters_since:
                schedule = self._with_new_voters(schedule, outlook, epoch, active)
            schedule = self._paced(schedule, outlook, epoch, bulletin.is_update)
        return self._with_follow_up(schedule, epoch) if self._record.hinting_answers else schedule

    def learn(self, before: Bulletin, after: Bulletin, tally: Tally, evidence: Evidence) -> None:
        """Take in an epoch that has a schedule, given its bulletins from before and after the vote."""
        assert after.schedule is not None
        record, horizon = self._record, self._reserve.horizon
        self._look_for_hint(before, after, evidence)
        self._count_changes(before, after, evidence, has_burst_ended=after.epoch + 1 >= after.schedule.burst_end)
        if tally.active:
            memory = min(tuning.TURNOUT_MEMORY * self._reserve.usual_review_gap, record.age + 1)
            record.turnout += (tally.active - record.turnout) / (memory if record.turnout else 1)
        fullness = min(1.0, tally.active / max(1.0, record.turnout))
        record.votes += (tally.votes.total - fullness * record.votes) / SHORTEST_REVIEW_GAP
        if after.anchored_at == after.epoch:
            cohort = self._cohort(after.schedule, tally.active)
            record.allowance -= cohort.cost
            record.has_missed, record.votes, record.recruited = False, cohort.votes, cohort.votes
        record.allowance = min(MOST_VOTERS, record.allowance + (MOST_VOTERS - FIRST_VOTERS) / horizon)
        if before.schedule and before.schedule.next_review != after.schedule.next_review:
            self._retention = self._retention.after_review()
        self._retention.add(tally.turns or TurnSums(), fullness)
        if tally.turns and tally.active:
            record.users, record.reserve = tally.turns.users.tolist(), (tally.turns.reserve / RESERVE_UNITS).tolist()
        record.age += 1

    def snapshot(self) -> dict[str, Any]:
        """Return all that has been learned, under the names by which it is stored."""
        record = asdict(self._record)
        record["faint"] = record.pop("unconfirmed")
        return record | {"retention": asdict(self._retention), "moves": asdict(self._change_test)}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        record = dict(snapshot)
        self._retention, self._change_test = Retention(**record.pop("retention")), ChangeTest(**record.pop("moves"))
        self._record = _Record(unconfirmed=record.pop("faint"), **record)

    def _look_for_hint(self, before: Bulletin, after: Bulletin, evidence: Evidence) -> None:
        """Count the epoch if it was a follow-up, and record whether its answers call for the next to be one."""
        assert after.schedule is not None
        record = self._record
        if before.schedule and before.schedule.burst_end != after.schedule.burst_end and not after.is_update:
            record.follow_ups -= 1
        record.follow_ups = min(FOLLOW_UPS_AT_ONCE, record.follow_ups + 1 / self._reserve.usual_review_gap)
        may_follow = record.follow_ups >= 1 and after.epoch >= after.schedule.burst_end
        hints = may_follow and self._change_test.hints(self._randomizer, evidence.sample.weighted)
        record.hinting_answers = evidence.answers.total if hints else 0

    def _count_changes(self, before: Bulletin, after: Bulletin, evidence: Evidence, *, has_burst_ended: bool) -> None:
        """Add to the record whether the epoch had a change, and whether voters or answers showed it first."""
        record, was_watched = self._record, before.anchored_at > 0
        # A schedule that is rebuilt from a part of a study's tallies begins in an epoch that is no update.
        if evidence.changed or not record.age:
            self._change_test = self._change_test.after_update(self._randomizer, evidence.sample.weighted)
            answers_changed = False
        else:
            answers_changed = self._change_test.step(self._randomizer, evidence.sample.weighted, self._reserve.horizon)
        is_first_news = after.is_update and not record.has_missed
        is_late = is_first_news and _tries_long_span(before.anchored_at, after.epoch)

        for count in ("elapsed", "watched", "announced", "unconfirmed", "unannounced", "missed"):
            setattr(record, count, (1 - 1 / self._reserve.horizon) * getattr(record, count))
        record.elapsed += 1
        record.watched += 1 if was_watched else tuning.UNWATCHED_EPOCH
        if is_first_news and was_watched and not is_late:
            record.announced += 1
        if answers_changed or is_late:
            record.unannounced += 1
        if answers_changed and was_watched:
            record.missed += 1
        if is_late:
            record.missed += tuning.LATE_UPDATE_AS_MISS
        if has_burst_ended and self._change_test.leaves_update_unconfirmed():
            record.unconfirmed += 1
        record.has_missed |= answers_changed

    def _reviewed(self, schedule: Schedule, epoch: int) -> Schedule:
        """Return the schedule with what turnout has shown, and without voters who can no longer be relied on."""
        record, reserve = self._record, self._reserve
        gap = self._retention.usual_gap(record.age) or schedule.usual_gap
        ages = (tuning.MIDDLE_OF_CLASS * gap * 2.0 ** np.arange(TURN_CLASSES)).astype(np.int64)
        turns_left = 1 + (reserve.epochs_left(epoch, ages) - 1) / gap
        reachable_classes = (record.age + reserve.horizon).bit_length()
        review_gap = reserve.review_gap(record.age)
        attrition = self._retention.attrition(turns_left.tolist(), record.age, review_gap)[:reachable_classes]
        belief = min(1.0, record.age / (tuning.RETENTION_KNOWN * reserve.horizon)) ** 2
        scale = belief * self._slowdown(gap) ** tuning.ATTRITION_SLOWDOWN_POWER
        are_old = epoch - schedule.voters_since > reserve.horizon / tuning.COHORTS_IN_A_HORIZON
        are_few = record.votes < record.recruited / tuning.FEWEST_VOTES_LEFT
        return replace(
            schedule,
            next_review=epoch + review_gap,
            usual_gap=_rounded(gap),
            attrition=tuple(_rounded(scale * chance) for chance in attrition),
            voters_since=0 if record.has_missed or are_few or are_old else schedule.voters_since,
        )

    def _outlook(self, schedule: Schedule, epoch: int, is_update: bool) -> _Outlook:
        """Return what to expect. Each time is a posterior mean, whose prior is one stretch of the plan's guess."""
        record, reserve = self._record, self._reserve
        is_prompt = record.age > 0 and not (record.has_missed or _tries_long_span(schedule.voters_since, epoch))
        announced = record.announced + 1 if is_update and is_prompt else record.announced
        between_updates = (record.watched + reserve.first_stretch) / (announced + 1)
        between_changes = (record.elapsed + reserve.first_stretch) / (announced + record.unannounced + 1)
        typical_age = min(record.age, reserve.horizon // 2)
        return _Outlook(
            left=float(reserve.epochs_left(epoch, np.array([typical_age]))[0]),
            announced=announced,
            between_updates=between_updates,
            stretch=min(between_updates, between_changes),
            trust=(announced + 1) / (announced + 1 + tuning.MISS_PENALTY * record.missed),
        )

    def _with_new_voters(self, schedule: Schedule, outlook: _Outlook, epoch: int, active: int) -> Schedule:
        """Return the schedule with a new cohort of voters if one would pay, and otherwise with none.

        A cohort pays if the share of the reserve that its stretch is due, times the chance that it ends with an update
        that matters, is more than the share that the cohort itself takes.
        """
        cohort, record = self._cohort(schedule, active), self._record
        confirmed = max(0.0, outlook.announced - record.unconfirmed)
        chance_of_use = outlook.trust * (confirmed + 1) / (confirmed + 1 + record.unconfirmed)
        gain = chance_of_use * min(outlook.stretch, outlook.left) / outlook.left
        if (
            gain > tuning.COHORT_RETURN * cohort.hazard / schedule.usual_gap
            and cohort.is_full_enough(self._turnover(schedule.usual_gap))
            and cohort.cost <= record.allowance
            and outlook.left > SHORTEST_REVIEW_GAP
        ):
            return replace(schedule, voters_since=epoch, voter_turns=cohort.turns, voter_hazard=_rounded(cohort.hazard))
        return replace(schedule, voters_since=0, voter_turns=cohort.turns, voter_hazard=0.0)

    def _paced(self, schedule: Schedule, outlook: _Outlook, epoch: int, is_update: bool) -> Schedule:
        """Return the schedule with its even pace and, at an update, with its burst.

        Users are saved only as far as another update is likely to come and use them. A study that begins with no voters
        has no burst either: it spends evenly from the start.
        """
        saved = _share_saved(outlook)
        chance_of_another = -math.expm1(-outlook.left / outlook.between_updates) if schedule.voters_since else 0.0
        pace = (1 - saved * chance_of_another) * self._slowdown(schedule.usual_gap)
        schedule = replace(schedule, pace=_rounded(pace))
        if not is_update or not (self._record.age or schedule.voters_since):
            return schedule
        until_change_or_end = 1 / (1 / outlook.stretch + 1 / outlook.left)
        span = min(tuning.LONGEST_BURST, math.ceil(until_change_or_end / tuning.BURSTS_IN_A_STRETCH))
        burst = min(saved * until_change_or_end, tuning.MOST_SPENT_AT_ONCE * outlook.left) / span
        return replace(schedule, burst=_rounded(burst), burst_end=epoch + span)

    def _with_follow_up(self, schedule: Schedule, epoch: int) -> Schedule:
        """Return the schedule with a burst in this epoch alone, unless it has one, or it would not double the answers.

        A burst of b calls about b / left of the reserve, which is the uncalled users of one epoch times the usual gap.
        """
        answers = max(tuning.FEWEST_IN_A_FOLLOW_UP, tuning.FOLLOW_UP_FACTOR * self._record.hinting_answers)
        reserve = max(1.0, sum(self._record.reserve) * schedule.usual_gap)
        share = min(tuning.LARGEST_FOLLOW_UP, answers / reserve)
        if epoch < schedule.burst_end or share * reserve < self._record.hinting_answers:
            return schedule
        left = self._outlook(schedule, epoch, is_update=False).left
        return replace(schedule, burst=_rounded(share * left), burst_end=epoch + 1)

    def _slowdown(self, gap: float) -> float:
        """Return the factor on the pace. With no end and with turnover, a study would run short of users who stay."""
        return 1 - tuning.MOST_SLOWDOWN * self._turnover(gap)

    def _turnover(self, gap: float) -> float:
        """Return the share of all users so far who have left, or 0 in a study with an end.

        Those who have not left number about the gap between turns times a usual epoch's turnout.
        """
        if self._reserve.has_end or not self._record.users:
            return 0.0
        turnout = max(self._record.turnout, sum(self._record.users))
        return max(0.0, 1 - gap * turnout / max(1.0, sum(self._retention.waiting)))

    def _cohort(self, schedule: Schedule, active: int) -> Cohort:
        """Return the voters who would be recruited now. In the first epoch, all users are new and uncalled."""
        record = self._record
        users, uncalled = (record.users, record.reserve) if record.users else ([active], [float(active)])
        return cohort_among(users, uncalled, active, self._reserve.cohort, schedule.usual_gap)


def _share_saved(outlook: _Outlook) -> float:
    """Return the share of the reserve kept for bursts: more as voters prove useful, less for brief stretches."""
    more = (tuning.MOST_SAVED - tuning.FIRST_SAVED) * outlook.announced
    saved = outlook.trust * (tuning.FIRST_SAVED + more / (outlook.announced + tuning.UPDATES_TO_SAVE_MORE))
    return saved * max(0.0, 1 - tuning.BRIEF_STRETCH / outlook.stretch)


def _tries_long_span(voters_since: int, epoch: int) -> bool:
    """Return whether voters compare a long span in this epoch. An update that comes then is most likely of drift."""
    return voters_since > 0 and (epoch - voters_since) % tuning.LONG_SPAN == 0


def _rounded(number: float) -> float:
    """Return a number of a schedule in three figures, which keeps a bulletin short, and the same on any machine."""
    return float(f"{number:.3g}") if number > _NEGLIGIBLE_CHANCE else 0.0
