"""Finds where an export's cells do not fit the study: a column that is not there, or a value that can never match.

A study's first input is compared with the study, and each later epoch with those before it. What would surely publish
a wrong number is a *stop*. What may be real, such as a latency that is all in the last bin, is only a warning.
input.may_be_absent names the columns and listed values that the operator has looked at, and found right.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.listed_values import ByValue
from ldpstream.readers.checks.advice import about
from ldpstream.readers.checks.counts import FEWEST_FAULTS
from ldpstream.readers.counters import CLAMPED, HIGHEST_BIN, LOWEST_BIN, NO_VALUE, ROWS, UNLISTED
from ldpstream.readers.sums.cell_counts import (
    ABSENT,
    ALL,
    EMPTY,
    LISTED,
    NEAR,
    UNMATCHED,
    VERSION_AS_NUMBER,
    details_of,
    key_of,
    may_be_versions,
)
from ldpstream.schemas.study import Study

Counts: TypeAlias = Mapping[str, int]
"""One epoch's rows, or several's, by the keys of `cell_counts.py`."""

_FEWEST_EXPECTED = 20
"""That no row has some kind of cell is taken for chance, unless earlier epochs lead one to expect this many."""
_NEARLY_ALL, _MOST = 0.95, 0.5
"""A kind of cell has taken over if its share is above the first, and is usually below the second."""
_RESPELLED_IN_PART = 0.1
"""A near match beside an exact one is worth a warning once it has this share of the two, and usually has far less."""
_TAKEOVERS = {
    HIGHEST_BIN: "lie beyond the last edge. Has their unit changed?",
    LOWEST_BIN: "lie at or below the first edge. Has their unit changed?",
    CLAMPED: "lie outside the range. Has their unit changed?",
    UNLISTED: "are not in the dictionary. Has their spelling changed?",
}


def require_matches(study: Study, counts: Counts) -> None:
    """Refuse a study's first input if a column is never there, or a listed value has a near match and no exact one."""
    found = [*unquoted_versions(study), *_absent_columns(study, counts), *_only_near_matches(study, counts)]
    if found:
        raise InputError("\n".join(found))


def unquoted_versions(study: Study) -> Iterator[str]:
    """Yield what to say of each version that the study lists as a number, and that has thereby lost a zero."""
    for column, values in study.listed_values.items():
        for value in values if may_be_versions(study, column) else ():
            if isinstance(value, ByValue) and value.written:
                yield (
                    f"The study lists {value.written} for {column!r}, which is the number {value}. If it is a version, "
                    f'put quotes around it and the others: "{value.written}". If it is a number, write {value}.'
                )


def version_warnings(counts: Counts) -> Iterator[str]:
    """Yield a warning for each column in which versions such as 1.1 and 1.10 may have become one."""
    for column in details_of(counts, VERSION_AS_NUMBER):
        yield (
            f"The cells of {column!r} are read as numbers, so versions such as 1.1 and 1.10 are one and the same. If "
            "they are versions, export them as text (in JSON, with quotes), and put quotes around any that the study "
            "lists."
        )


def _absent_columns(study: Study, counts: Counts) -> Iterator[str]:
    """A field with a fill, or that only `not` tests, may rightly be in no row. So those need a near name to stop."""
    filled = {metric.column for metric in study.all_metrics if metric.fill is not None}
    tests = [(name, each) for metric in study.all_metrics for name, each in metric.where.items()]
    optional = filled | {name for name, each in tests if not (each.one_of or each.limits)}
    for column in dict.fromkeys(study.columns.values()):
        absent = details_of(counts, ABSENT, column)
        if sum(absent.values()) == counts.get(ALL) and counts[ALL] >= FEWEST_FAULTS:
            why = max(absent)
            if column not in study.input.may_be_absent and (column not in optional or "Did you mean" in why):
                yield f"No row has the field {column!r}.{why} {_if_right(study, column, 'If it is only rare')}"


def _only_near_matches(study: Study, counts: Counts) -> Iterator[str]:
    for column, value, near in _near_matches(study, counts):
        if not counts.get(key_of(LISTED, column, value)):
            yield (
                f"No cell of {column!r} is {value!r}, but some are {_spellings(near)}. Text must match exactly, so "
                f"spell it in the study as the events do. {_if_right(study, value, 'If they are different things')}"
            )


def emptied_columns(study: Study, epoch: int, counts: Counts, earlier: Sequence[Counts]) -> Iterator[str]:
    """Yield a stop for each column that a metric reads, and that usually has cells but has none in an epoch."""
    shares = {
        name: (key_of(EMPTY, name), ALL)
        for metric in study.all_metrics
        for name in (*metric.where, *[metric.column] * (metric.column in study.listed_values))
    }
    shares |= {
        metric.column: (key_of(NO_VALUE, metric.name), key_of(ROWS, metric.name))
        for metric in study.all_metrics
        if metric.column not in shares
    }
    for column, (empty, among) in shares.items():
        rows = counts.get(among, 0)
        usual = _low([1 - share for share in _shares(earlier, empty, among)])
        if counts.get(empty) == rows and usual * rows >= _FEWEST_EXPECTED and column not in study.input.may_be_absent:
            yield (
                f"In epoch {epoch}, no row has a usable {column!r}, although about {usual:.0%} of them usually do. "
                "Has the export lost or renamed that column? Then give a corrected file, and --withdraw the faulty one "
                f"if it was taken. {_if_right(study, column, 'If it is rightly empty')}"
            )


def cell_warnings(study: Study, epoch: int, counts: Counts, earlier: Sequence[Counts]) -> Iterator[str]:
    """Yield the lesser signs that an epoch's cells are not what the study expects."""
    respelled = set()
    for column, value, near in _near_matches(study, counts):
        share, before = (_near_share(each, column, value) for each in (counts, *(earlier[-1:] or [{}])))
        if sum(near.values()) >= FEWEST_FAULTS and (share == 1 or share > max(_RESPELLED_IN_PART, 2 * before)):
            respelled.add(column)
            yield (
                f"In epoch {epoch}, {sum(near.values()):,} cells of {column!r} are {_spellings(near)}, and do not "
                f"match the study's {value!r}. Has the export respelled it? {_if_right(study, value, 'If not')}"
            )
    for column in (name for name in study.listed_values if name not in {*respelled, *study.input.may_be_absent}):
        if column not in study.segments:
            yield from _vanished_values(study, epoch, column, counts, earlier)
        elif _has_taken_over(counts, earlier, key_of(UNMATCHED if study.listed_values[column] else EMPTY, column), ALL):
            yield (
                f"In epoch {epoch}, nearly all cells of {column!r} are empty or not listed, so their users are in the "
                "segment `other`. Has the export changed that column?"
            )
    for metric in study.all_metrics:
        for kind, finding in _TAKEOVERS.items():
            if _has_taken_over(counts, earlier, key_of(kind, metric.name), key_of(ROWS, metric.name)):
                yield about(metric, f"In epoch {epoch}, nearly all values of {metric.column!r} {finding}")


def _vanished_values(study: Study, epoch: int, column: str, counts: Counts, earlier: Sequence[Counts]) -> Iterator[str]:
    """A column that is wholly empty has a stop of its own."""
    for value in study.listed_values[column] if counts.get(key_of(EMPTY, column)) != counts[ALL] else ():
        key = key_of(LISTED, column, value)
        expected = _low(_shares(earlier, key, ALL)) * counts[ALL]
        if not counts.get(key) and expected >= _FEWEST_EXPECTED and value not in study.input.may_be_absent:
            yield (
                f"In epoch {epoch}, no cell of {column!r} is {value!r}, although about {expected:,.0f} were to be "
                f"expected. Has the export renamed it? {_if_right(study, value, 'If not')}"
            )


def _near_matches(study: Study, counts: Counts) -> Iterator[tuple[str, str, dict[str, int]]]:
    """Yield each listed value that has near matches, after its column, and with the rows of each."""
    for column, values in study.listed_values.items():
        for value in values:
            if value not in study.input.may_be_absent and (near := details_of(counts, NEAR, column, value)):
                yield column, value, near


def _near_share(counts: Counts, column: str, value: str) -> float:
    near = sum(details_of(counts, NEAR, column, value).values())
    return near / max(1, near + counts.get(key_of(LISTED, column, value), 0))


def _has_taken_over(counts: Counts, earlier: Sequence[Counts], key: str, among: str) -> bool:
    rows, before = counts.get(among, 0), _shares(earlier, key, among)
    return (
        bool(before) and rows >= _FEWEST_EXPECTED and counts.get(key, 0) > _NEARLY_ALL * rows and _low(before) < _MOST
    )


def _shares(epochs: Sequence[Counts], key: str, among: str) -> list[float]:
    """Return the share of one kind of cell, in each epoch that has enough rows to show it."""
    return [each.get(key, 0) / each[among] for each in epochs if each.get(among, 0) >= _FEWEST_EXPECTED]


def _low(shares: Sequence[float]) -> float:
    """Return the lower quartile, or 0. It is that of quiet times, and not of an incident that has lasted some days."""
    return sorted(shares)[len(shares) // 4] if shares else 0.0


def _spellings(near: Mapping[str, int]) -> str:
    return " or ".join(map(repr, sorted(near, key=lambda text: -near[text])[:3]))


def _if_right(study: Study, name: str, condition: str) -> str:
    listed = json.dumps([*study.input.may_be_absent, name], ensure_ascii=False)
    return f"{condition}, set input.may_be_absent = {listed}."
