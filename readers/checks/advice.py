"""What an operator is told to try when input is refused. The advice is chosen by what the rows held."""

import json
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from ldpstream.readers.cells.times import SPREADSHEET_1970
from ldpstream.readers.cells.types import USUAL_MISSING
from ldpstream.readers.checks.counts import InputCounts
from ldpstream.readers.counters import MALFORMED, NO_MOMENT, NO_ROUND, NO_USER, NO_VALUE, NO_WEIGHT
from ldpstream.schemas.exposures import private_filter_for
from ldpstream.schemas.study import Metric, Study

_RAISE = "If those rows are rightly unusable, raise input.max_rejected."
_BY_REASON = {
    MALFORMED: "Check input.separator. In a CSV, are quotes plain text "
    """(input.quote = ""), or after a backslash (input.escape = '\\')?""",
    NO_MOMENT: 'Check input.time, or say how times are written, as in input.time_format = "%d.%m.%Y %H:%M". If a time '
    'is in several columns, list them, as in input.time = ["date", "time"] or ["time", "zone"]. 0 is no time.',
    NO_ROUND: "Check input.round, which should name a column of whole numbers.",
    NO_USER: f"Check input.user. {_RAISE}",
    NO_WEIGHT: "Check input.weight, which should name a column of numbers from 0 to 10^9.",
}
_NUMBERS_OF_DAYS = range(7_000, 75_000)
"""Read as seconds, these fall on the first day of 1970. As days since then, or since 1900, they may be in our time."""


def about(metric: Metric, text: str) -> str:
    """Return what is said of a metric, beginning with its name if the study gives it one."""
    return f"For {metric.name}, {text[0].lower()}{text[1:]}" if metric.is_named else text


def advice_on_dictionary(metric: Metric) -> str:
    """Return what to do if few rows have an item of a metric's dictionary."""
    return f"Check that {metric.key_name('dictionary')} has one item on each line, spelled as in the events."


def advice_on_rejected(study: Study, metrics: Sequence[Metric], reason: str, example: str) -> str:
    """Return what to do about rows that were rejected for a reason, given the first as JSON.

    If they lack a value, and can be of only one of `metrics`, the advice goes by the example's cell for that one.
    """
    if reason != NO_VALUE:
        return _BY_REASON.get(reason, _RAISE)
    column, cell = metrics[0].column, None
    if not (public := [metric for metric in metrics if not metric.private_filter]):
        return (
            f"Check {metrics[0].key_name('value')}, and that the cells of {column!r} suit the kind of statistic: text "
            'needs one_of or kind = "frequency", and numbers may need input.decimal, or their units taken off.'
        )
    with suppress(ValueError, LookupError, TypeError):
        cell = json.loads(example)[column] if len(metrics) == 1 else None
    if cell is None or cell.strip().lower() in ("", *USUAL_MISSING, *(study.input.missing or ())):
        return (
            f"Are values left out on purpose? Set {private_filter_for(study, public)}, which leaves those rows out "
            "without showing whose they are; if only some kinds of event have a value, choose them with where as "
            "well. Or set input.fill, or a metric's own fill, to the value that they stand for, such as false."
        )
    if any(map(str.isdigit, cell)):
        return f"{column!r} holds {cell!r}, which is not read as a number. Check input.decimal, or take the units off."
    counted = f"For the share of events that have it, set one_of = [{json.dumps(cell, ensure_ascii=False)}]"
    counted += "" if metrics[0].statistic.is_yes_or_no else ' and kind = "rate"'
    return f'{column!r} holds text, such as {cell!r}. {counted}; for the most common ones, use kind = "frequency".'


def advice_on_outside(study: Study, sources: Sequence[InputCounts]) -> str:
    """Return what to do if all rows are outside the study."""
    moment = next((source.first_outside for source in sources if source.first_outside is not None), None)
    if moment is None:
        return "Check [input]."
    if study.epochs.rounds:
        return f"The first was read as round {moment}. Check [epochs] and input.round."
    read = "a time out of all range"
    with suppress(OverflowError):
        read = f"{datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=moment):%Y-%m-%d %H:%M:%S} UTC"
    unit = study.input.time_unit
    if unit in (None, "d") and (days := moment // (86_400 * 10**6 if unit else 10**6)) in _NUMBERS_OF_DAYS:
        first_day = study.epochs.edges[0] / (86_400 * 10**6)
        if abs(days - SPREADSHEET_1970 - first_day) < abs(days - first_day):
            fix = """If times are a spreadsheet's serial dates, set input.time_unit = "spreadsheet"."""
            return f"The first was read as {read}. {fix}"
        if not unit:
            return f'The first was read as {read}. If times are days since 1970, set input.time_unit = "d".'
    return f"The first was read as {read}. If that is right, correct [epochs]; if not, set input.time_unit."
