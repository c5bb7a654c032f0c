"""Checks the reports of an adaptive study, and adds them up."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ldpstream.devices.collector.phases import Refusal
from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.messages import RESERVE_UNITS, STRATA, Counts, Messages, Tally, TurnSums
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import Breakdown, SegmentColumn, SegmentCounts, segment_key
from ldpstream.schemas.bulletins import MOST_OPEN_EPOCHS, AdaptiveBulletin
from ldpstream.schemas.wire import TurnReport
from ldpstream.storage.closing import KeptMessages

ACTIVE, TURN, MISSED = range(3)
_KINDS = {"active": ACTIVE, "turn": TURN, "missed": MISSED}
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

    @classmethod
    def of(cls, report: TurnReport, plan: Plan) -> "Row":
        """Return the row of a report that was not refused."""
        return cls(
            report["epoch"],
            report["user"],
            _KINDS[report["kind"]],
            report["metric"],
            report.get("number", 0),
            report.get("age", 0),
            report.get("stratum", 0),
            report.get("reserve", 0),
            report.get("vote", _NOT_SENT),
            report.get("estimate", _NOT_SENT),
            "\n".join(map(SegmentColumn.value_of, plan.segments, report.get("segments", ()))),
        )


def turn_refusals(plan: Plan, notice: AdaptiveBulletin, reports: Sequence[TurnReport]) -> list[Refusal | None]:
    """Return why each report cannot count now, or None where it can."""
    open_epochs, sizes = {call.epoch for call in notice.open}, [own.randomizer.size for own in plan.per_metric]

    def refusal(report: TurnReport) -> Refusal | None:
        epoch, is_promise = report["epoch"], report["kind"] == "active"
        if report["fingerprint"] != plan.fingerprint:
            return "another study"
        if epoch >= notice.epoch + is_promise:
            return "not open yet"
        if epoch not in open_epochs and epoch != notice.epoch:
            return "closed"
        if report["metric"] >= len(sizes) or not _is_possible(report, sizes[report["metric"]], len(plan.segments)):
            return "impossible value"
        return None

    return list(map(refusal, reports))


def _is_possible(report: TurnReport, estimates: int, columns: int) -> bool:
    number = report.get("number", 0)
    if report["kind"] != "turn":
        return number <= MOST_OPEN_EPOCHS
    is_called = "estimate" in report
    return (
        1 <= number <= report.get("age", -1) + 1 <= report["epoch"]
        and report.get("stratum", STRATA) < STRATA - is_called
        and 0 <= report.get("reserve", -1) <= RESERVE_UNITS
        and len(report.get("segments", ())) == columns
        and report.get("vote", 0) < 2
        and report.get("estimate", 0) < estimates
        and not (is_called and "vote" in report)
    )


def first_rows(rows: Sequence[Row]) -> list[Row]:
    """Return those that count, in order: a device's first of each kind, and a promise only until its turn has come."""
    first: dict[tuple[int, str, bool], Row] = {}
    for row in rows:
        key = row.epoch, row.user, row.kind == MISSED
        if key not in first or row.kind > first[key].kind:
            first[key] = row
    return sorted(first.values())


def tallies_of(rows: Sequence[Row], parts: int) -> Iterator[Tally]:
    """Yield a tally for each epoch and metric, of one of several parts of the rows that count."""
    key = attrgetter("epoch", "metric")
    for (epoch, metric), group in groupby(sorted(rows, key=key), key):
        own = list(group)
        turns = [row for row in own if row.kind == TURN]
        absent = sum(row.number if row.kind == MISSED else row.kind == ACTIVE for row in own)
        if not turns:
            yield Tally(epoch, metric=metric, absent=absent)
            continue
        number, age, stratum, reserve = np.array([row[4:8] for row in turns], np.int64).T
        votes, estimates = _messages(turns)
        columns = zip(*(row.segments.split("\n") for row in turns), strict=True) if turns[0].segments else ()
        breakdowns = tuple(_breakdown(values, stratum, votes, estimates, parts) for values in columns)
        summed = TurnSums.of(number, age, reserve, stratum, np.ones_like(number))
        yield Tally(epoch, len(turns), Counts.of(votes), Counts.of(estimates), summed, metric, breakdowns, absent)


def messages_in(rows: Sequence[Row]) -> KeptMessages:
    """Return the votes and estimates among the rows that count, which are in the order of their epochs."""
    called = (row for row in rows if row.kind == TURN and max(row.vote, row.estimate) != _NOT_SENT)
    by_epoch = (list(group) for _, group in groupby(called, attrgetter("epoch")))
    return [(pa.array(row.user for row in turns), list(_messages(turns))) for turns in by_epoch]


def _messages(turns: Sequence[Row]) -> tuple[Messages, Messages]:
    """Return one epoch's votes and estimates as a gateway's users would send them."""
    votes, estimates, strata = np.array([(row.vote, row.estimate, row.stratum) for row in turns], np.int64).T
    voters, estimators = np.flatnonzero(votes != _NOT_SENT), np.flatnonzero(estimates != _NOT_SENT)
    return (
        Messages(turns[0].epoch, "vote", voters, votes[voters]),
        Messages(turns[0].epoch, "estimate", estimators, (estimates * STRATA + strata)[estimators]),
    )


def _breakdown(values: Sequence[str], strata: Ints, votes: Messages, estimates: Messages, parts: int) -> Breakdown:
    key_of = {value: segment_key(value) for value in set(values)}
    keys = np.array([key_of[value] for value in values], np.int64)
    counts = (SegmentCounts.of(keys[sent.users], sent.values) for sent in (votes, estimates))
    breakdown = Breakdown(SegmentCounts.of(keys, strata), next(counts), next(counts))
    return breakdown.named({key: value for value, key in key_of.items()}, parts)
