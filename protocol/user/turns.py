"""Who is called from the reserve. It looks at who is active and at the bulletin, and never at a value.

A turn is an epoch in which a user is active. A public hash gives each user a lot between 0 and 1. Each turn uses up a
part of that interval, from the top, and the user is called in the turn whose part holds its lot. So it is called at
most once, and the width of a part is exactly its chance of being called then and not before.

The part is the user's chance of not having been called, times a hazard that follows from the schedule:

    hazard = attrition[turn class] + (pace + burst) / (the turns that the user can still expect)

A focus may raise that for the user's segment. The part is rounded down to a stratum's chance. Where voters are
recruited, a second part below it makes the user a voter.

A change to anything here would give some users a second role, so `clients/js` and every release must agree on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldpstream.protocol.arrays import Flags, Floats, Ints, NarrowInts
from ldpstream.protocol.messages import RESERVE_UNITS, Bulletin, Schedule, TurnSums
from ldpstream.protocol.parts.reserve import CHANCES, RESPONDENT, UNCALLED, VOTER, Reserve, strata_of
from ldpstream.protocol.segments import SegmentColumn

_GAP_PRIOR = 4
"""In a user's own mean gap between turns, the schedule's usual gap counts as this many of its turns."""
_MOST_AT_ONCE = 0.8
"""Until the last epoch, a user keeps some chance, in case it comes again."""


@dataclass(frozen=True)
class TurnLedger:
    """What users remember of their turns, a row each."""

    turns: NarrowInts
    first_turn: NarrowInts
    """Its epoch."""
    uncalled: Floats
    """The chance of not having been called yet."""
    role: NarrowInts
    called_at: NarrowInts
    """The epoch in which it was given its role."""
    stratum: NarrowInts
    """The number of its chance of being called in its latest turn."""

    @classmethod
    def blank(cls, users: int) -> "TurnLedger":
        """Return the ledger of users who have never been active."""
        (turns, first_turn, called_at), (role, stratum) = np.zeros((3, users), np.int32), np.zeros((2, users), np.uint8)
        return cls(turns, first_turn, np.ones(users), role, called_at, stratum)

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        """Each field, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def copy_of(self, users: Ints | Flags) -> "TurnLedger":
        """Return a copy of some users' rows."""
        return TurnLedger(*(getattr(self, name)[users] for name in self.columns))


def take_turn(
    roles: Reserve, ledger: TurnLedger, lots: Floats, bulletin: Bulletin, users: Ints, boosts: Floats | None = None
) -> TurnSums:
    """Count a turn for each active user, and give a role to those whom it calls. `boosts` is from `boosts_of`."""
    if bulletin.schedule is None or not len(users):
        return TurnSums()
    epoch, schedule, rows = bulletin.epoch, bulletin.schedule, slice(None) if len(users) == len(lots) else users
    earlier = ledger.turns[rows]
    ledger.first_turn[users[np.flatnonzero(earlier == 0)]] = epoch
    first, uncalled = ledger.first_turn[rows], ledger.uncalled[rows]
    # If all users have one past, the first stands for them all.
    are_alike = boosts is None and all((column == column[0]).all() for column in (earlier, first, uncalled))
    copies = len(users) if are_alike else 1
    turns, ages, uncalled = earlier[::copies] + 1, epoch - first[::copies], uncalled[::copies]

    group_turns, group_ages, groups = _groups(turns, ages)
    hazards = _hazards(roles, schedule, epoch, group_turns, group_ages)[groups]
    strata = strata_of(uncalled * (hazards if boosts is None else np.maximum(hazards, boosts)))
    after_voters = after_respondents = uncalled - CHANCES[strata]
    if recruits_voters := schedule.voters_since == epoch:
        after_voters = after_respondents * (1 - _voter_hazards(schedule, group_turns))[groups]
    sizes, reserve = (np.bincount(groups, each, len(group_turns)) for each in (None, in_reserve_units(after_voters)))
    summed = TurnSums.of(group_turns, group_ages, reserve, strata, sizes)

    places = np.flatnonzero((lots[rows] >= after_voters) & (ledger.role[rows] == UNCALLED))
    called = users[places]
    ledger.role[called], ledger.called_at[called] = RESPONDENT, epoch
    if recruits_voters:
        ledger.role[called[lots[called] < after_respondents[places // copies]]] = VOTER
    ledger.turns[rows], ledger.uncalled[rows], ledger.stratum[rows] = turns, after_voters, strata.astype(np.uint8)
    return TurnSums.unpacked(copies * summed.packed)


def boosts_of(schedule: Schedule | None, columns: Sequence[SegmentColumn], segments: Ints | None) -> Floats | None:
    """Return the least hazard that a focus gives each active user, given its key in each column, or else None."""
    if schedule is None or not schedule.boosts or segments is None:
        return None
    keys, hazards = {column.name: own for column, own in zip(columns, segments.T, strict=True)}, np.zeros(len(segments))
    for boost in (each for each in schedule.boosts if each.column in keys):
        hazards = np.fmax(hazards, np.where(keys[boost.column] == int(boost.key), boost.hazard, 0))
    return np.asarray(np.minimum(hazards, _MOST_AT_ONCE))


def _groups(turns: Ints, ages: Ints) -> tuple[Ints, Ints, Ints]:
    """Return each group's turns and age, and each user's group. Hazards depend on nothing else about a user.

    There is a group for every pair that users might have, unless users are fewer. Then each is a group.
    """
    most_turns, span = int(turns.max()), int(ages.max()) + 1
    if most_turns * span >= len(turns):
        return turns, ages, np.arange(len(turns))
    earlier, group_ages = np.divmod(np.arange(most_turns * span), span)
    return earlier + 1, group_ages, ((turns - 1) * span + ages).astype(np.int64)


def in_reserve_units(uncalled: Floats) -> Ints:
    """Return chances of not having been called as the integers that are added up."""
    return (uncalled * RESERVE_UNITS).astype(np.int64)


def _hazards(roles: Reserve, schedule: Schedule, epoch: int, turns: Ints, ages: Ints) -> Floats:
    """Return the chance that a user who has not been called is called now, to answer."""
    left, classes = roles.epochs_left(epoch, ages), np.frexp(turns)[1] - 1
    gaps = (ages + _GAP_PRIOR * schedule.usual_gap) / (turns - 1 + _GAP_PRIOR)
    pace = schedule.pace + (schedule.burst if epoch < schedule.burst_end else 0)
    # fmin and fmax also turn a NaN from a dishonest bulletin into a chance.
    hazards = np.take((*schedule.attrition, 0.0), classes, mode="clip") + pace / (1 + (left - 1) / gaps)
    return np.asarray(np.fmin(np.fmax(hazards, 0), np.where(left > 1, _MOST_AT_ONCE, 1)))


def _voter_hazards(schedule: Schedule, turns: Ints) -> Floats:
    """Return the chance that a user who is still not called is made a voter, in an epoch that recruits them."""
    return np.where(turns >= schedule.voter_turns, np.fmin(np.fmax(schedule.voter_hazard, 0), _MOST_AT_ONCE), 0)
