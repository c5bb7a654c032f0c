"""Checks the reports of an adaptive study, and counts them. `devices/client/adaptive.py` says what they hold.

A device's role depends on its past turns, which the collector does not keep. So it cannot tell whether a device was
called, and only checks that each number is one that a device could send.

A client of release 0.2.0 knows of no amendment, and stays with its first metric. If that metric's share has changed,
such devices are too many or too few among its users, so each is weighted by the present share over the first.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ldpstream.devices.collector.interface import Refusal, Refusals, ReportRules
from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.messages import RESERVE_UNITS, STRATA, Counts, Messages, Tally, TurnSums
from ldpstream.protocol.noise import TICKS, Noise, digest
from ldpstream.protocol.parts.reserve import CHANCES, reweighted
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import Breakdown, SegmentColumn, SegmentCounts, reserve_by_segment, segment_key
from ldpstream.protocol.user.turns import in_reserve_units
from ldpstream.schemas.bulletins import MOST_OPEN_EPOCHS, AdaptiveBulletin
from ldpstream.schemas.wire import TURN_REPORT, TURN_REPORTS, TurnReport
from ldpstream.storage.closing import KeptMessages

_ACTIVE, _TURN, _MISSED = range(3)
_KINDS = {"active": _ACTIVE, "turn": _TURN, "missed": _MISSED}
_NOT_SENT = -1


class Row(NamedTuple):
    """A report as it is stored."""

    epoch: int
    user: str
    kind: int
    metric: int
    number: int
    age: int
    stratum: int
    reserve: int
    vote: int
    estimate: int
    segments: str
    """A line for each column."""
    follows_deal: bool
    promised: bool
    """Under another id."""


@dataclass
class AdaptiveRules(ReportRules):
    """For each epoch, a device's first "turn" counts, or else its promise of one; and so does its first "missed"."""

    plan: Plan
    one, many, row_type, table = TURN_REPORT, TURN_REPORTS, Row, "turns"
    insert = f"""
        INSERT INTO turns ({", ".join(Row._fields)}, is_missed) VALUES ({"?, " * len(Row._fields)} ?3 = {_MISSED})
        ON CONFLICT (epoch, user, is_missed)
        DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in Row._fields[2:])}
        WHERE kind = {_ACTIVE} AND excluded.kind = {_TURN}
    """

    def refusals(self, bulletin: AdaptiveBulletin, reports: Sequence[TurnReport]) -> Refusals:
        """Only a promise is taken for the present epoch."""
        plan, epochs = self.plan, set(self.epochs(bulletin))
        sizes = [own.randomizer.size for own in plan.per_metric]

        def refusal(report: TurnReport) -> Refusal | None:
            epoch, metric = report["epoch"], report["metric"]
            if report["fingerprint"] != plan.fingerprint:
                return "another study"
            if epoch > bulletin.epoch or (epoch == bulletin.epoch and report["kind"] != "active"):
                return "not open yet"
            if epoch not in epochs:
                return "closed"
            is_possible = metric < len(sizes) and _is_possible(report, sizes[metric], self._columns_of(report))
            return None if is_possible else "impossible value"

        return list(map(refusal, reports))

    def row(self, report: TurnReport) -> Row:
        sent = {
            column.name: value
            for column, value in zip(self._columns_of(report) or (), report.get("segments", ()), strict=False)
        }
        columns = self.plan.at(report["epoch"]).segments if report["kind"] == "turn" else ()
        segments = "\n".join(column.value_of(sent.get(column.name, "")) for column in columns)
        sender = report["epoch"], report["user"], _KINDS[report["kind"]], report["metric"]
        turn = report.get("number", 0), report.get("age", 0), report.get("stratum", 0), report.get("reserve", 0)
        return Row(
            *sender,
            *turn,
            report.get("vote", _NOT_SENT),
            report.get("estimate", _NOT_SENT),
            segments,
            "edition" in report,
            report.get("promised", False),
        )

    def _columns_of(self, report: TurnReport) -> Sequence[SegmentColumn] | None:
        """Return the columns that a report's segments are of, or None if it names an edition that there is not."""
        if not (number := report.get("edition", 0)):
            return self.plan.segments
        return self.plan.editions[number].segments if number < len(self.plan.editions) else None

    def first_rows(self, rows: Sequence[Row]) -> list[Row]:
        first: dict[tuple[int, str, bool], Row] = {}
        for row in rows:
            key = row.epoch, row.user, row.kind == _MISSED
            if key not in first or (first[key].kind, row.kind) == (_ACTIVE, _TURN):
                first[key] = row
        return sorted(first.values())

    def epochs(self, bulletin: AdaptiveBulletin) -> list[int]:
        return [*(each.epoch for each in bulletin.open), bulletin.epoch]

    def tallies(self, rows: Sequence[Row], parts: int) -> Iterator[Tally]:
        """Turns that were promised and have not come count as absent devices.

        A promise and the turn that keeps it may be in different parts, so one part's count can be below 0.
        """
        key = attrgetter("epoch", "metric")
        for (epoch, metric), group in groupby(sorted(rows, key=key), key):
            own = list(group)
            turns = [row for row in own if row.kind == _TURN]
            absent = sum(row.kind == _ACTIVE for row in own) - sum(bool(row.promised) for row in turns)
            missed = Counts.of_dense(np.bincount([row.number for row in own if row.kind == _MISSED]).tolist())
            if not turns:
                yield Tally(epoch, metric=metric, absent=absent, missed=missed)
                continue
            number, age, stratum, reserve = np.array([row[4:8] for row in turns], np.int64).T
            plan = self.plan.per_metric[metric]
            uncalled = reserve + in_reserve_units(CHANCES[stratum]) if plan.focus_at(epoch) else None
            stratum, counted = _weighted(plan, turns, stratum)
            votes, answers = _messages(turns, stratum)
            columns = zip(*(row.segments.split("\n") for row in turns), strict=True) if turns[0].segments else ()
            breakdowns = tuple(
                _breakdown(values, stratum, counted, uncalled, votes, answers, parts) for values in columns
            )
            summed = TurnSums.of(number, age, reserve, stratum[counted], np.ones_like(number))
            yield Tally(
                epoch, len(turns), Counts.of(votes), Counts.of(answers), summed, metric, breakdowns, absent, missed
            )

    def messages(self, bulletin: AdaptiveBulletin, rows: Iterable[Row]) -> KeptMessages:
        called = (row for row in rows if row.kind == _TURN and max(row.vote, row.estimate) != _NOT_SENT)
        by_epoch = (list(group) for _, group in groupby(called, attrgetter("epoch")))
        return [
            (pa.array(row.user for row in turns), list(_messages(turns, np.array([row.stratum for row in turns]))))
            for turns in by_epoch
        ]


def _is_possible(report: TurnReport, answers: int, columns: Sequence[SegmentColumn] | None) -> bool:
    """Return whether an honest device could send a report, given how many answers there are, and its own columns."""
    number = report.get("number", 0)
    if report["kind"] != "turn":
        return number <= MOST_OPEN_EPOCHS
    has_answer = "estimate" in report
    return (
        1 <= number <= report.get("age", -1) + 1 <= report["epoch"]
        and report.get("stratum", STRATA) < (STRATA - 1 if has_answer else STRATA)  # the last is never called
        and 0 <= report.get("reserve", -1) <= RESERVE_UNITS
        and columns is not None
        and len(report.get("segments", ())) == len(columns)
        and report.get("vote", 0) < 2
        and report.get("estimate", 0) < answers
        and not (has_answer and "vote" in report)
    )


def _weighted(plan: Plan, turns: Sequence[Row], strata: Ints) -> tuple[Ints, Ints]:
    """Return the strata by which some turns are weighted, and the places of the turns that stand for the active users.

    A device that does not follow the deal is among those as many times as its factor says, on average.
    """
    first = plan.editions[0].deal.shares.get(plan.number) if plan.editions else None
    if not first or (present := plan.share_at(turns[0].epoch)) in (0, first):
        return strata, np.arange(len(turns))
    factors = np.where([bool(row.follows_deal) for row in turns], 1.0, present / first)
    draws = Noise.public(plan.fingerprint).draw(digest(row.user for row in turns), turns[0].epoch, "stratum") / TICKS
    return reweighted(strata, factors, draws), np.arange(len(turns)).repeat((factors + draws).astype(np.int64))


def _messages(turns: Sequence[Row], strata: Ints) -> tuple[Messages, Messages]:
    """Return one epoch's votes and answers as a gateway's users would send them."""
    votes, answers = np.array([(row.vote, row.estimate) for row in turns], np.int64).T
    voters, respondents = np.flatnonzero(votes != _NOT_SENT), np.flatnonzero(answers != _NOT_SENT)
    return (
        Messages(turns[0].epoch, "vote", voters, votes[voters]),
        Messages(turns[0].epoch, "estimate", respondents, (answers * STRATA + strata)[respondents]),
    )


def _breakdown(
    values: Sequence[str],
    strata: Ints,
    counted: Ints,
    uncalled: Ints | None,
    votes: Messages,
    answers: Messages,
    parts: int,
) -> Breakdown:
    """Count turns and their messages by one segment column, given each turn's value in it."""
    key_of = {value: segment_key(value) for value in set(values)}
    keys = np.array([key_of[value] for value in values], np.int64)
    counts = (SegmentCounts.of(keys[sent.users], sent.values) for sent in (votes, answers))
    reserve = SegmentCounts() if uncalled is None else reserve_by_segment(keys, uncalled)
    breakdown = Breakdown(SegmentCounts.of(keys[counted], strata[counted]), next(counts), next(counts), reserve=reserve)
    return breakdown.named({key: value for value, key in key_of.items()}, parts)
