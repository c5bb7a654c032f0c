"""Takes a study of devices through its phases, and publishes each epoch. It sees only randomized reports."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Literal, Protocol

from ldpstream.protocol.center.global_update import decide
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Counts, Tally
from ldpstream.protocol.noise import digest
from ldpstream.protocol.parts.roles import Cohorts
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.notices import NOTICE, Notice, plan_hash
from ldpstream.schemas.plain import to_json
from ldpstream.schemas.study import Study
from ldpstream.schemas.wire import Report
from ldpstream.storage.closing import write_tallies
from ldpstream.storage.epoch_closer import EpochCloser
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.cursors import Cursor
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import Written

Refusal = Literal["another study", "closed", "impossible value", "not called", "not open yet"]


@dataclass(frozen=True)
class Count:
    """One phase's reports, with one counted for each device."""

    counts: Counts
    written: list[Written] = field(default_factory=list)
    cursors: dict[str, Cursor] = field(default_factory=dict)


class ReportCounter(Protocol):
    """Where reports are kept."""

    def count(self, notice: Notice, state: State) -> Count:
        """Count the phase that has just ended."""


def refusals(plan: Plan, notice: Notice, reports: Sequence[Report]) -> list[Refusal | None]:
    """Return why each report cannot count now, or None where it can. The panel is heard in both phases."""
    assignments = plan.roles.assign(digest(report["user"] for report in reports), plan.fingerprint)
    roles, called = plan.roles, {}
    if notice.phase == "vote":
        called["vote"] = roles.voting(assignments, notice.bulletin).tolist()
    if notice.phase == "estimate":
        called["estimate"] = roles.estimating(assignments, notice.bulletin).tolist()
    is_early = isinstance(roles, Cohorts) and notice.phase == "vote"
    panel = roles.in_panel(assignments, notice.epoch).tolist() if isinstance(roles, Cohorts) and is_early else []
    sizes = {"vote": 4 if plan.poll_in(notice.epoch) else 2, "estimate": plan.estimate.size}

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
        self._folder, self._counter, self._closer = folder, counter, EpochCloser(study)
        self._plan_hash, self._is_unsure = plan_hash(state.plan), False
        self.state = state if state.runs else folder.commit(state)

    def advance(self, now: float) -> Notice:
        """Close every phase whose deadline has passed, and return the bulletin, which is then public."""
        if self._is_unsure:
            # A commit that failed may have failed after the state was replaced.
            self.state = self._folder.state() or self.state
            self._folder.publish(self.state)
        self._is_unsure = True
        while (notice := self._notice(now)).deadline is not None and notice.deadline <= now:
            count = self._counter.count(notice, self.state)
            state = replace(self.state, cursors=self.state.cursors | count.cursors, deliveries={})
            if notice.phase == "vote":
                state = replace(state, votes=count.counts.dense(4).tolist(), held=count.written)
            else:
                state = self._closed(state, notice, count)
            self.state = self._folder.commit(state)
            self._folder.sweep()
        self._folder.put(f"public/{NOTICE}", to_json(notice).encode())
        self._is_unsure = False
        return notice

    def _closed(self, state: State, notice: Notice, count: Count) -> State:
        votes, estimates = Counts.of_dense(state.votes or []), count.counts
        # Only the called are heard from. They are all the same devices, or else all different.
        is_same = len(state.plan.roles.budgets) == 1
        active = max(votes.total, estimates.total) if is_same else votes.total + estimates.total
        tally = Tally(
            notice.epoch, active, votes, estimates if state.plan.roles.wants_truth(notice.bulletin) else Counts()
        )
        # An update that was called in case anyone was there stands only if someone was.
        decisions = [*state.decisions[0], *[notice.bulletin] * (notice.bulletin.is_update and active > 0)]
        reports = [replace(file, number=number) for number, file in enumerate(state.held + count.written)]
        store = self._folder.store_for(state.runs)
        written = [*reports, write_tallies([tally], store)]
        return replace(self._closer.closed(state, store, written, [decisions], notice.epoch), votes=None, held=[])

    def _notice(self, now: float) -> Notice:
        state, bulletin = self.state, self.state.bulletin
        end = self._edges[min(bulletin.epoch, state.plan.epochs)] / 10**6
        phase: Literal["wait", "vote", "estimate", "done"]
        if state.closed == state.plan.epochs:
            bulletin, phase, deadline = replace(bulletin, epoch=state.closed), "done", None
        elif state.votes is not None:
            bulletin = decide(state.plan, bulletin, 1, Counts.of_dense(state.votes))
            phase, deadline = "estimate", end + 2 * self._phase
        else:
            phase, deadline = ("wait", end) if now < end else ("vote", end + self._phase)
        return Notice(
            fingerprint=state.plan.fingerprint,
            plan=self._plan_hash,
            epoch=bulletin.epoch,
            phase=phase,
            updates=bulletin.updates,
            last_update=bulletin.last_update,
            deadline=deadline,
        )
