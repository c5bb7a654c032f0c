"""The center: the side that sees only tallies. It joins one metric's scheduler to its estimators.

The scheduler (`schedule/`) says who is asked, and the estimators (`estimators/`) read what they answer. Neither goes
by the other, so either can be improved alone, in a running study too: privacy holds whatever a bulletin says.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from ldpstream.protocol.accountant import audit, odometer
from ldpstream.protocol.estimators.changes import Block
from ldpstream.protocol.estimators.interface import ESTIMATORS_VERSION, HasEstimator
from ldpstream.protocol.estimators.segments import SegmentEstimators
from ldpstream.protocol.messages import Bulletin, Counts, Tally
from ldpstream.protocol.parts.randomizers import Poll
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Z_95, Reading, ShareEstimate
from ldpstream.protocol.schedule.schedulers import SCHEDULER_VERSION, scheduler_for
from ldpstream.protocol.segments import Breakdown


@dataclass(frozen=True)
class EpochRecord:
    """All that a center is told of one epoch. A study keeps these, so that a center can be built again from them."""

    tally: Tally
    bulletin: Bulletin | None = None
    """What users heard after the vote. With None, the center decides that now, from the votes."""
    changed: bool = False
    """Whether votes showed a change although the bulletin is no update, as happens with devices."""
    received: float | None = None
    """With devices, the share of the active ones that have been heard from."""
    follows_from_votes: bool = False
    """Whether the bulletin was found by a look-ahead. The real votes must then lead to the very same one."""


class Center:
    """Closes one metric's epochs in order, and estimates each.

    `false_changes` is the metric's share of the study's chance of listing a false change in a horizon, among the
    metrics of its top part.
    """

    def __init__(self, plan: Plan, statistic: HasEstimator, false_changes: float) -> None:
        self.plan, self.scheduler = plan, scheduler_for(plan)
        self._estimator = statistic.estimator(plan, is_segment=False)
        self._segments = SegmentEstimators(plan, statistic, false_changes)
        self._spent, self._most_spent = 0.0, audit(plan).epsilon_spent

    def close(self, record: EpochRecord) -> Reading:
        """Close the next epoch, and return its estimates: everyone's, with those of its segments."""
        tally = record.tally
        if record.follows_from_votes and self.scheduler.decide(tally) != record.bulletin:
            raise RuntimeError(f"The messages of epoch {tally.epoch} contradict what users were told about it.")
        evidence, bulletin = self.scheduler.end_epoch(tally, record.bulletin, changed=record.changed)
        if self._spent < self._most_spent:
            self._spent = odometer(self.plan, bulletin)
        poll, segments = self.plan.poll_in(tally.epoch), self.plan.at(tally.epoch).segments
        reading = Reading(
            replace(tally, breakdowns=tuple(map(Breakdown.published, tally.breakdowns, segments))),
            bulletin,
            updated=bulletin.is_update or (record.changed and evidence.changed),
            epsilon_spent=self._spent,
            voters_with_budget=_poll_result(poll, tally.votes) if poll and tally.votes.total else None,
            received=record.received,
        )
        reading = reading.with_result(self._estimator.step(evidence), evidence)
        return self._segments.step(reading, evidence, self._estimator.series)

    def recent_answers(self, segment: str) -> list[Block]:
        """Return the answers of a segment of the last epoch, or of everyone, since its last change."""
        return self._segments.recent_answers(segment)

    def snapshot(self) -> dict[str, Any]:
        """Return all that the center remembers, as plain data and arrays."""
        return {
            "memory": self.scheduler.snapshot(),
            "version": ESTIMATORS_VERSION,
            "whole": self._estimator.snapshot(),
            "segments": self._segments.snapshot(),
        }

    def resume(self, standing: Bulletin, snapshot: dict[str, Any] | None, past: Iterable[EpochRecord]) -> None:
        """Bring a new center to where a study stands.

        The scheduler and the estimators each go on from the snapshot if it is of their own version. Any that cannot is
        rebuilt by closing the past epochs again, under the bulletins that users really heard. Where a folder lacks its
        early epochs, that part begins with the first that is left, or else knows nothing, as in a new study.

        Args:
            standing: What users are to hear before the next vote. It holds whatever is rebuilt.
            snapshot: What `snapshot` returned after the last closed epoch, in this release or another.
            past: The records that are kept, in order. They are read only for a rebuild.
        """
        snapshot = snapshot or {"version": None, "memory": {"version": None}}
        has_scheduler = snapshot["memory"]["version"] == SCHEDULER_VERSION
        has_estimators = snapshot["version"] == ESTIMATORS_VERSION
        if not (has_scheduler and has_estimators):
            for record in past:
                if record.bulletin and self.scheduler.bulletin.epoch != record.tally.epoch:
                    self.scheduler.bulletin = record.bulletin  # earlier epochs are gone
                self.close(record)
        if has_scheduler:
            self.scheduler.restore(snapshot["memory"])
        if has_estimators:
            self._estimator.restore(snapshot["whole"])
            self._segments.restore(snapshot["segments"])
        self.scheduler.bulletin = standing


def _poll_result(poll: Poll, votes: Counts) -> ShareEstimate:
    """Return the debiased share of voters who have a yes left. A vote of 2 or 3 carries a noisy "I have"."""
    no, yes = poll.response.debiased.tolist()
    share = no + (yes - no) * (votes[2] + votes[3]) / votes.total
    error = Z_95 * math.sqrt(-no * yes / votes.total)
    return ShareEstimate(share, share - error, share + error, share)
