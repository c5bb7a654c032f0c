"""Checks the reports of an adaptive study, and counts them. `devices/client/adaptive.py` says what they hold.

A device's role depends on its past turns, which the collector does not keep. So it cannot tell whether a device was
called, and only checks that each number is one that a device could send.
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
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import Breakdown, SegmentColumn, SegmentCounts, segment_key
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


@dataclass
class AdaptiveRules(ReportRules):
    """For each epoch, a device's first "turn" counts, or else its promise of one; and so does its first "missed"."""

    plan: Plan
    one, many, row_type, table = TURN_REPORT, TURN_REPORTS, Row, "turns"
    insert = f"""
        INSERT INTO turns VALUES ({"?, " * len(Row._fields)} ?3 = {_MISSED}) ON CONFLICT DO UPDATE
        SET {", ".join(f"{name} = excluded.{name}" for name in Row._fields[2:])}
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
            is_possible = metric < len(sizes) and _is_possible(report, sizes[metric], len(plan.segments))
            return None if is_possible else "impossible value"

        return list(map(refusal, reports))

    def row(self, report: TurnReport) -> Row:
        segments = "\n".join(map(SegmentColumn.value_of, self.plan.segments, report.get("segments", ())))
        sender = report["epoch"], report["user"], _KINDS[report["kind"]], report["metric"]
        turn = report.get("number", 0), report.get("age", 0), report.get("stratum", 0), report.get("reserve", 0)
        return Row(*sender, *turn, report.get("vote", _NOT_SENT), report.get("estimate", _NOT_SENT), segments)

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
        """Turns that were promised and have not come, or that were missed, count as absent devices."""
        key = attrgetter("epoch", "metric")
        for (epoch, metric), group in groupby(sorted(rows, key=key), key):
            own = list(group)
            turns = [row for row in own if row.kind == _TURN]
            absent = sum(row.number if row.kind == _MISSED else 1 for row in own if row.kind != _TURN)
            if not turns:
                yield Tally(epoch, metric=metric, absent=absent)
                continue
            number, age, stratum, reserve = np.array([row[4:8] for row in turns], np.int64).T
            votes, answers = _messages(turns)
            columns = zip(*(row.segments.split("\n") for row in turns), strict=True) if turns[0].segments else ()
            breakdowns = tuple(_breakdown(values, stratum, votes, answers, parts) for values in columns)
            summed = TurnSums.of(number, age, reserve, stratum, np.ones_like(number))
            yield Tally(epoch, len(turns), Counts.of(votes), Counts.of(answers), summed, metric, breakdowns, absent)

    def messages(self, bulletin: AdaptiveBulletin, rows: Iterable[Row]) -> KeptMessages:
        called = (row for row in rows if row.kind == _TURN and max(row.vote, row.estimate) != _NOT_SENT)
        by_epoch = (list(group) for _, group in groupby(called, attrgetter("epoch")))
        return [(pa.array(row.user for row in turns), list(_messages(turns))) for turns in by_epoch]


def _is_possible(report: TurnReport, answers: int, columns: int) -> bool:
    """Return whether an honest device could send a report, given how many answers and segment columns there are."""
    number = report.get("number", 0)
    if report["kind"] != "turn":
        return number <= MOST_OPEN_EPOCHS
    has_answer = "estimate" in report
    return (
        1 <= number <= report.get("age", -1) + 1 <= report["epoch"]
        and report.get("stratum", STRATA) < (STRATA - 1 if has_answer else STRATA)  # the last is never called
        and 0 <= report.get("reserve", -1) <= RESERVE_UNITS
        and len(report.get("segments", ())) == columns
        and report.get("vote", 0) < 2
        and report.get("estimate", 0) < answers
        and not (has_answer and "vote" in report)
    )


def _messages(turns: Sequence[Row]) -> tuple[Messages, Messages]:
    """Return one epoch's votes and answers as a gateway's users would send them."""
    votes, answers, strata = np.array([(row.vote, row.estimate, row.stratum) for row in turns], np.int64).T
    voters, respondents = np.flatnonzero(votes != _NOT_SENT), np.flatnonzero(answers != _NOT_SENT)
    return (
        Messages(turns[0].epoch, "vote", voters, votes[voters]),
        Messages(turns[0].epoch, "estimate", respondents, (answers * STRATA + strata)[respondents]),
    )


def _breakdown(values: Sequence[str], strata: Ints, votes: Messages, answers: Messages, parts: int) -> Breakdown:
    """Count turns and their messages by one segment column, given each turn's value in it."""
    key_of = {value: segment_key(value) for value in set(values)}
    keys = np.array([key_of[value] for value in values], np.int64)
    counts = (SegmentCounts.of(keys[sent.users], sent.values) for sent in (votes, answers))
    breakdown = Breakdown(SegmentCounts.of(keys, strata), next(counts), next(counts))
    return breakdown.named({key: value for value, key in key_of.items()}, parts)
