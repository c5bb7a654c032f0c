"""Takes a study of devices through its phases, which is the paper's order of events.

When an epoch has ended, votes are taken for one phase. They are counted and committed, and the center decides whether
the epoch is an update. Answers are then taken for a second phase, at whose end the epoch is closed. The deadlines
follow from the calendar alone: a phase that passes while no collector is up has no reports.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Literal

from ldpstream.devices.collector.interface import Count, Exchange, ReportCounter, Served, Timeline
from ldpstream.devices.collector.phased.reports import VOTES_WITH_A_POLL, PhasedRules
from ldpstream.protocol.center import EpochRecord
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.protocol.messages import Counts, Tally
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule.schedulers import scheduler_for
from ldpstream.schemas.bulletins import PhaseBulletin, plan_hash
from ldpstream.schemas.json_records import to_json
from ldpstream.schemas.study import Study
from ldpstream.storage.closing import ClosedEpochs
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.state import State


@dataclass
class Phases(Timeline[PhaseBulletin]):
    """Ends each phase whose deadline has passed. Between an epoch's two phases, the state holds its votes."""

    seconds: float
    """The length of a phase."""

    def __post_init__(self) -> None:
        if not self.state.runs:
            self.state = self.folder.commit(self.state)

    def _advance(self, posted: PhaseBulletin | None, now: float) -> PhaseBulletin:
        if posted and now < _deadline(posted):
            return posted
        while _deadline(bulletin := self._bulletin(now)) <= now:
            count = self.counter.count(bulletin, bulletin.epoch, self.state)
            if bulletin.phase == "vote":
                # The cursors stay: the panel's early answers lie among the votes, and must be read again.
                votes = Tally.sum(count.tallies).votes.dense(VOTES_WITH_A_POLL).tolist()
                self.state = self.folder.commit(replace(self.state, votes=votes, held=count.written))
            else:
                after = replace(self.state, votes=None, held=[], cursors=self.state.cursors | count.cursors)
                self.state = self.folder.commit(after, _closed(self.state, bulletin, count))
        return self._post(bulletin)

    def _bulletin(self, now: float) -> PhaseBulletin:
        """Return the bulletin of the first phase that has not been counted."""
        state, plan, standing = self.state, self.state.plan, self.state.standing[0]
        end = self.study.epochs.edges[min(standing.epoch, plan.epochs)] / 10**6
        phase: Literal["wait", "vote", "estimate", "done"]
        if state.closed == plan.epochs:
            standing, phase, deadline = replace(standing, epoch=state.closed), "done", None
        elif state.votes is not None:
            scheduler = scheduler_for(plan)
            scheduler.bulletin = standing
            standing = scheduler.decide(Tally(standing.epoch, active=1, votes=Counts.of_dense(state.votes)))
            phase, deadline = "estimate", end + 2 * self.seconds
        else:
            phase, deadline = ("wait", end) if now < end else ("vote", end + self.seconds)
        decided = standing.updates, standing.last_update
        return PhaseBulletin(plan.fingerprint, plan_hash(plan), standing.epoch, phase, *decided, deadline)


class PhasedExchange(Exchange):
    """The exchange of /v1. Deadlines never move, so a forwarding collector can tell by its clock that one is past."""

    version, bulletin_type, heartbeat, tally_lag, tally_wait = "v1", PhaseBulletin, None, 2.0, 0.0

    def __init__(self, study: Study, plan: Plan, phase: timedelta | None) -> None:
        self.plan, self.rules, self._study = plan, PhasedRules(plan), study
        half = study.epochs.shortest.total_seconds() / 2
        self._seconds = half if phase is None else phase.total_seconds()
        if not 0 < self._seconds <= half:
            raise InputError(f"--phase should be above 0 and at most half an epoch, {half:g} s.")

    def timeline(self, folder: Folder, state: State, counter: ReportCounter, clock: Callable[[], float]) -> Phases:
        return Phases(self._study, folder, state, counter, clock, self._seconds)

    def served(self, bulletin: PhaseBulletin, now: float) -> Served:
        tag = f"{bulletin.plan}-{bulletin.epoch}-{bulletin.phase}-{bulletin.deadline}"
        return Served(bulletin, to_json(bulletin).encode(), tag, until=_deadline(bulletin))

    def progress(self, bulletin: PhaseBulletin) -> tuple[int, tuple[str, str, int]]:
        closed = bulletin.epoch if bulletin.phase == "done" else bulletin.epoch - 1
        left = self.plan.updates - bulletin.updates
        return closed, ("ldpstream_updates_left", "Updates that the plan has left.", left)

    def before_forwarding(self, bulletin: PhaseBulletin, read_plan: Callable[[], Plan], now: float) -> PhaseBulletin:
        return replace(bulletin, phase="wait") if _deadline(bulletin) <= now else bulletin

    def after_forwarding(self, bulletin: PhaseBulletin, read_latest: Callable[[], object], now: float) -> PhaseBulletin:
        """Half of the tally's lag is for the report to land, and half for the clocks to differ."""
        if now > _deadline(bulletin) + self.tally_lag / 2:
            raise Unreachable("Kafka was too slow for these reports to be sure of counting.")
        return bulletin


def _deadline(bulletin: PhaseBulletin) -> float:
    return math.inf if bulletin.deadline is None else bulletin.deadline


def _closed(state: State, posted: PhaseBulletin, count: Count) -> ClosedEpochs:
    """Return the epoch whose answers have just been counted, with the votes that the state holds for it."""
    votes, answers, roles = Counts.of_dense(state.votes or []), Tally.sum(count.tallies).answers, state.plan.roles
    # Only the called send anything. Voters and respondents are all the same devices, or else all different.
    active = max(votes.total, answers.total) if len(roles.budgets) == 1 else votes.total + answers.total
    tally = Tally(posted.epoch, active, votes, answers if roles.wants_truth(posted.bulletin) else Counts())
    kept = [replace(file, number=number) for number, file in enumerate(state.held + count.written)]
    return ClosedEpochs([EpochRecord(tally, posted.bulletin)], kept)
