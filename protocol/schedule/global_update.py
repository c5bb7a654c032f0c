"""The test in the paper's GlobalUpdate: whether an epoch's noisy votes have more ones than noes alone would explain."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc

from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.thresholds import BinomialTrigger, HoeffdingTrigger, Trigger
from ldpstream.protocol.segments import MOST_VALUES, Breakdown


def fires(trigger: Trigger, votes: Counts) -> bool:
    """Return whether the votes call for an update."""
    if isinstance(trigger, HoeffdingTrigger):
        return votes.total > 0 and votes.ones / votes.total > threshold(trigger, votes.total)
    return votes.ones > 0 and _is_rare(trigger, votes.ones, votes.total)


def threshold(trigger: Trigger, votes: int) -> float:
    """Return the share of ones that this many votes must exceed to call for an update."""
    if isinstance(trigger, HoeffdingTrigger):
        return trigger.quiet_chance + math.sqrt(trigger.log_term / (2 * votes))
    return bisect_left(range(votes), True, key=lambda ones: _is_rare(trigger, ones + 1, votes)) / votes


def fires_in_a_segment(trigger: BinomialTrigger, breakdowns: Sequence[Breakdown]) -> bool:
    """Return whether the votes of any one segment call for an update, as when only one version goes wrong.

    The segments with the most voters are tested, and they share one chance of a false alarm.
    """
    groups = []
    for votes in (breakdown.votes for breakdown in breakdowns):
        keys, voters = votes.totals()
        groups += [Counts(*votes.of_segment(key)) for key in keys[np.argsort(-voters, kind="stable")[:MOST_VALUES]]]
    return any(fires(replace(trigger, false_alarm=trigger.false_alarm / len(groups)), votes) for votes in groups)


def _is_rare(trigger: BinomialTrigger, ones: int, votes: int) -> bool:
    """Return whether quiet voters would send at least this many ones less often than a false alarm is allowed."""
    return bool(bdtrc(ones - 1, votes, trigger.quiet_chance) < trigger.false_alarm)
