"""Warnings about input that could be read, but perhaps not as it was meant. They stop nothing."""

from collections.abc import Iterator, Mapping
from typing import Any

from ldpstream.protocol.calibrations.setting import Setting
from ldpstream.readers import counters
from ldpstream.readers.checks.advice import about, advice_on_dictionary
from ldpstream.readers.checks.counts import FEWEST_FAULTS, Totals
from ldpstream.readers.checks.mismatches import unquoted_versions, version_warnings
from ldpstream.schemas.exposures import missing_value_exposures
from ldpstream.schemas.study import Input, Metric, Study

ROUNDED_DECIMALS = (
    "Some user ids are like 1234567890.1767225600, and others have only the digits of that which a float keeps. A "
    "person who has both is two users, and spends ε twice. Export ids as text in every file."
)
_FEW_LISTED = 0.05
"""A dictionary that has the items of fewer than this share of rows is probably spelled unlike the events."""
_FAR = 3
"""Turnout is far from the study's guess beyond this factor."""
_USERS_FOR_A_LATE_ROW = 20
"""Late rows are worth a warning once there is one for so many users of the fullest epoch."""


def reading_warnings(totals: Totals, study: Study) -> Iterator[str]:
    """Yield every warning that the counts of some inputs call for, about their ids, encodings and values."""
    yield from counter_warnings(totals.counters, study.input)
    yield from unquoted_versions(study)
    yield from version_warnings(totals.cells)
    if placeholders := totals.rejected[counters.PLACEHOLDER_USER]:
        yield f"{placeholders:,} rows have a placeholder for a user id, such as undefined, and are left out."
    for metric in study.all_metrics:
        yield from missing_value_warnings(study, metric, totals.of_metric(counters.NO_VALUE, metric))
    yield from dictionary_warnings(totals, study)
    for metric in study.all_metrics:
        if clamped := totals.of_metric(counters.CLAMPED, metric):
            (lowest, highest), (action, key) = metric.statistic.value_bounds, metric.statistic.if_clamped
            found = f"{clamped:,} values lay outside [{lowest:g}, {highest:g}] and were clamped."
            yield about(metric, f"{found} If that is wrong, {action} {metric.key_name(key)}.")
    if lookalikes := totals.counters[counters.LOOKALIKE]:
        yield (
            f"{lookalikes:,} rows have an item such as NA or null, and were counted as items. "
            'If those mean "no value", list them in input.missing; if not, set it to [].'
        )


def missing_value_warnings(study: Study, metric: Metric, valueless: int) -> list[str]:
    """Return what to say if some of a metric's rows have no value, unless its filter is private."""
    found = f"{valueless:,} rows have no usable value, and are left out of the estimate."
    return [about(metric, f"{found} {each.message}") for each in missing_value_exposures(study, [metric]) if valueless]


def dictionary_warnings(totals: Totals, study: Study) -> list[str]:
    """Return a warning for each metric whose dictionary matches almost nothing."""
    return [
        about(metric, f"Only {listed:.1%} of rows have an item of the dictionary. {advice_on_dictionary(metric)}")
        for metric in study.all_metrics
        if (listed := totals.listed_for(metric)) < _FEW_LISTED
    ]


def counter_warnings(counted: Mapping[str, int], given: Input) -> Iterator[str]:
    """Yield the warnings about ids and encodings that some counters call for."""
    if has_rounded_decimals(counted):
        yield ROUNDED_DECIMALS
    of_uuids = {
        name: n for name, n in counted.items() if name not in (counters.WHOLE_DECIMAL, counters.ROUNDED_DECIMAL)
    }
    if len(spellings := _by_suffix(of_uuids, counters.ID_SPELLING)) > 1 and given.canonical_ids is not False:
        yield (
            f"User ids are UUIDs in several spellings ({', '.join(spellings)}). A person who has two of them is two "
            "users, and spends ε twice. A study that was started by ldpstream 0.1.0, or with --key, keeps its ids as "
            "they are written, so export them one way. For a new study, set input.canonical_ids = true."
        )
    if shared := _by_suffix(counted, counters.SHARED_ID):
        yield (
            f"{sum(shared.values()):,} rows have a user id that looks like a placeholder "
            f"({', '.join(map(repr, shared))}). Each counts as one user, however many people it stands for. To leave "
            "those rows out, list the ids in input.missing."
        )
    if counted.get(counters.FLOAT_IDS):
        yield (
            "Some user ids look as if they have been floats, which lose digits. Two people may then share an id, and "
            "one may have two, and spend ε twice. Export ids as text or as integers."
        )
    if has_two_encodings(counted, given):
        yield (
            f"Some cells were read as {given.encoding}, and others, which are valid UTF-8, as UTF-8. If all of them "
            f"are {given.encoding}, set input.force_encoding = true."
        )


def has_rounded_decimals(counted: Mapping[str, int]) -> bool:
    """Return whether ids with a decimal point have come both whole and rounded."""
    return all(map(counted.get, (counters.WHOLE_DECIMAL, counters.ROUNDED_DECIMAL)))


def has_two_encodings(counted: Mapping[str, int], given: Input) -> bool:
    """Return whether cells were read both as UTF-8 and in the code page, although the study does not say to."""
    return given.force_encoding is None and all(map(counted.get, (counters.UTF8_TEXT, counters.CODE_PAGE_TEXT)))


def _by_suffix(counted: Mapping[str, int], prefix: str) -> dict[str, int]:
    """Return the counters whose names begin with a prefix, by the rest of their names."""
    return {name.removeprefix(prefix): count for name, count in sorted(counted.items()) if name.startswith(prefix)}


def turnout_warnings(turnout: Mapping[int, int], terms: Mapping[str, Any]) -> list[str]:
    """Return what to say if the fullest epoch has far more or fewer users than the study's guesses give."""
    if terms.get("calibration") == "adaptive":
        return []
    seen, expected = max(turnout.values(), default=0), terms["users"] * terms.get("expect.active", Setting.active)
    if not seen or expected / _FAR <= seen <= expected * _FAR:
        return []
    effect = "Errors will be far larger than planned" if seen < expected else "Errors will be larger than they need be"
    return [
        f"The fullest epoch has about {seen:,} users, and the study expects {expected:,.0f} in each. {effect}. "
        "Correct users and expect.active before any epoch closes: the changed study needs a new folder."
    ]


def late_warnings(late_rows: int, turnout: Mapping[int, int]) -> list[str]:
    """Return what to say if many rows came after their epoch closed, given each open epoch's number of users."""
    if late_rows < max(FEWEST_FAULTS, max(turnout.values(), default=0) / _USERS_FOR_A_LATE_ROW):
        return []
    return [
        f"{late_rows:,} rows came after their epoch was closed, and are in no estimate. If they are new, epochs close "
        "too early: set input.hold_gaps, or give a stream more --lateness."
    ]
