"""Takes a study of devices through its phases, and publishes each epoch. It sees only randomized reports."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Literal, Protocol

from ldpstream.protocol.center import EpochRecord
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Counts, Tally
from ldpstream.protocol.noise import digest
from ldpstream.protocol.parts.roles import Cohorts
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule.schedulers import scheduler_for
from ldpstream.schemas.bulletins import BULLETIN_FILE, PhaseBulletin, plan_hash
from ldpstream.schemas.json_records import to_json
from ldpstream.schemas.study import Study
from ldpstream.schemas.wire import Report
from ldpstream.storage.closing import ClosedEpochs
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.inputs import Cursor
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import ClosingFile

Refusal = Literal["another study", "closed", "impossible value", "not called", "not open yet"]


@dataclass(frozen=True)
class Count:
    """One phase's reports, with one counted for each device."""

    counts: Counts
    written: list[ClosingFile] = field(default_factory=list)
    cursors: dict[str, Cursor] = field(default_factory=dict)


class ReportCounter(Protocol):
    """Where reports are kept."""

    def count(self, notice: PhaseBulletin, state: State) -> Count:
        """Count the phase that has just ended."""


def refusals(plan: Plan, notice: PhaseBulletin, reports: Sequence[Report]) -> list[Refusal | None]:
    """Return why each report cannot count now, or None where it can. The panel is heard in both phases."""
    assignments = plan.roles.assign(digest(report["user"] for report in reports), plan.fingerprint)
    roles, called = plan.roles, {}
    if notice.phase == "vote":
        called["vote"] = roles.voting(assignments, notice.bulletin).tolist()
    if notice.phase == "estimate":
        called["estimate"] = roles.answering(assignments, notice.bulletin).tolist()
    is_early = isinstance(roles, Cohorts) and notice.phase == "vote"
    panel = roles.in_panel(assignments, notice.epoch).tolist() if isinstance(roles, Cohorts) and is_early else []
    sizes = {"vote": 4 if plan.poll_in(notice.epoch) else 2, "estimate": plan.randomizer.size}

    def refusal(place: int, report: Report) -> Refusal | None:
        kind = report["kind"]
        if report["fingerprint"] != plan.fingerprint:
            return "another study"
        if report["epoch"] != notice.epoch or not (kind in called or (is_early and panel[place])):
            return "closed"
        if report["value"] >= sizes[kind]:
            return "impossible value"
        return None if called.get(kind, panel)[place] else "not called"

    return [refusal(place, report) for place, report in enumerate(reports)]


class Phases:
    """Once an epoch has ended, votes are taken for one phase, and then estimates for another."""

    def __init__(
        self, study: Study, folder: Folder, state: State, counter: ReportCounter, phase: timedelta | None
    ) -> None:
        self._edges, half = study.epochs.edges, study.epochs.shortest.total_seconds() / 2
        self._phase = half if phase is None else phase.total_seconds()
        if not 0 < self._phase <= half:
            raise InputError(f"--phase should be above 0 and at most half an epoch, {half:g} s.")
        self._folder, self._counter = folder, counter
        self._plan_hash, self._is_unsure = plan_hash(state.plan), False
        self.state = state if state.runs else folder.commit(state)

    def advance(self, now: float) -> PhaseBulletin:
        """Close every phase whose deadline has passed, and return the bulletin, which is then public."""
        if self._is_unsure:
            # A commit that failed may have failed after the state was replaced.
            self.state = self._folder.state() or self.state
            self._folder.publish(self.state)
        self._is_unsure = True
        while (notice := self._notice(now)).deadline is not None and notice.deadline <= now:
            count = self._counter.count(notice, self.state)
            state = replace(self.state, cursors=self.state.cursors | count.cursors)
            if notice.phase == "vote":
                self.state = self._folder.commit(
                    replace(state, votes=count.counts.dense(4).tolist(), held=count.written)
                )
            else:
                self.state = self._folder.commit(replace(state, votes=None, held=[]), _closed(state, notice, count))
        self._folder.put(f"public/{BULLETIN_FILE}", to_json(notice).encode())
        self._is_unsure = False
        return notice

    def _notice(self, now: float) -> PhaseBulletin:
        state, bulletin = self.state, self.state.standing[0]
        end = self._edges[min(bulletin.epoch, state.plan.epochs)] / 10**6
        phase: Literal["wait", "vote", "estimate", "done"]
        if state.closed == state.plan.epochs:
            bulletin, phase, deadline = replace(bulletin, epoch=state.closed), "done", None
        elif state.votes is not None:
            scheduler = scheduler_for(state.plan)
            scheduler.bulletin = bulletin
            bulletin = scheduler.decide(Tally(bulletin.epoch, active=1, votes=Counts.of_dense(state.votes)))
            phase, deadline = "estimate", end + 2 * self._phase
        else:
            phase, deadline = ("wait", end) if now < end else ("vote", end + self._phase)
        return PhaseBulletin(
            fingerprint=state.plan.fingerprint,
            plan=self._plan_hash,
            epoch=bulletin.epoch,
            phase=phase,
            updates=bulletin.updates,
            last_update=bulletin.last_update,
            deadline=deadline,
        )


def _closed(state: State, notice: PhaseBulletin, count: Count) -> ClosedEpochs:
    """Return the epoch whose answers have just been counted, with the votes that the state holds for it."""
    votes, answers, roles = Counts.of_dense(state.votes or []), count.counts, state.plan.roles
    # Only the called are heard from. They are all the same devices, or else all different.
    active = max(votes.total, answers.total) if len(roles.budgets) == 1 else votes.total + answers.total
    tally = Tally(notice.epoch, active, votes, answers if roles.wants_truth(notice.bulletin) else Counts())
    kept = [replace(file, number=number) for number, file in enumerate(state.held + count.written)]
    return ClosedEpochs([EpochRecord(tally, notice.bulletin)], kept)
