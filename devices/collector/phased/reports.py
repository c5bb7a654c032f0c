"""Checks the reports of a study with phases, and counts them. Each carries one vote or one answer."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from ldpstream.devices.collector.interface import Refusal, Refusals, ReportRules
from ldpstream.protocol.messages import Counts, Messages, Tally
from ldpstream.protocol.noise import digest
from ldpstream.protocol.parts.roles import Cohorts
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.bulletins import PhaseBulletin
from ldpstream.schemas.wire import REPORT, REPORTS, Report
from ldpstream.storage.closing import KeptMessages

VOTES_WITH_A_POLL = 4
"""A vote has this many values when the reply to a poll rides in its second bit."""


class Row(NamedTuple):
    """A report as it is stored."""

    epoch: int
    kind: str
    user: str
    value: int


@dataclass
class PhasedRules(ReportRules):
    """Roles are public, so a report counts only from a device that is called, and only in its own phase."""

    plan: Plan
    one, many, row_type, table = REPORT, REPORTS, Row, "reports"
    insert = "INSERT OR IGNORE INTO reports VALUES (?, ?, ?, ?)"

    def refusals(self, bulletin: PhaseBulletin, reports: Sequence[Report]) -> Refusals:
        """An epoch's panel answers however the vote goes, so it may do so in either phase."""
        plan, roles, phase = self.plan, self.plan.roles, bulletin.phase
        assignments = roles.assign(digest(report["user"] for report in reports), plan.fingerprint)
        called = (roles.voting if phase == "vote" else roles.answering)(assignments, bulletin.bulletin).tolist()
        is_early = np.zeros(len(reports), bool)
        if phase == "vote" and isinstance(roles, Cohorts):
            is_early = roles.in_panel(assignments, bulletin.epoch)
        sizes = {"vote": VOTES_WITH_A_POLL if plan.poll_in(bulletin.epoch) else 2, "estimate": plan.randomizer.size}

        def refusal(report: Report, is_called: bool, may_be_early: bool) -> Refusal | None:
            if report["fingerprint"] != plan.fingerprint:
                return "another study"
            if report["epoch"] != bulletin.epoch or not (report["kind"] == phase or may_be_early):
                return "closed"
            if report["value"] >= sizes[report["kind"]]:
                return "impossible value"
            return "not called" if report["kind"] == phase and not is_called else None

        return list(map(refusal, reports, called, is_early.tolist()))

    def row(self, report: Report) -> Row:
        return Row(report["epoch"], report["kind"], report["user"], report["value"])

    def first_rows(self, rows: Sequence[Row]) -> list[Row]:
        return sorted({(row.epoch, row.kind, row.user): row for row in reversed(rows)}.values())

    def epochs(self, bulletin: PhaseBulletin) -> list[int]:
        return [bulletin.epoch]

    def tallies(self, rows: Sequence[Row], parts: int) -> list[Tally]:
        votes, answers = (_messages(rows[0].epoch, kind, rows) for kind in ("vote", "estimate"))
        return [Tally(rows[0].epoch, votes=Counts.of(votes), answers=Counts.of(answers))]

    def messages(self, bulletin: PhaseBulletin, rows: Iterable[Row]) -> KeptMessages:
        """Each kind is kept at the end of its own phase."""
        own = [row for row in rows if row.kind == bulletin.phase]
        sent = _messages(bulletin.epoch, "vote" if bulletin.phase == "vote" else "estimate", own)
        return [(pa.array(row.user for row in own), [sent])] if own else []


def _messages(epoch: int, kind: Literal["vote", "estimate"], rows: Sequence[Row]) -> Messages:
    values = np.array([row.value for row in rows if row.kind == kind], np.int64)
    return Messages(epoch, kind, np.arange(len(values)), values)
