"""Refuses input that was too likely misread to spend ε on.

Until a study has had rows, its settings may be wrong, and so its values are judged too. After that, values are
refused here only if so many are unusable that they exceed input.max_rejected. `findings.py` checks each epoch.
"""

from collections.abc import Sequence
from functools import partial

from ldpstream.protocol.errors import InputError
from ldpstream.readers.checks.advice import about, advice_on_dictionary, advice_on_outside, advice_on_rejected
from ldpstream.readers.checks.counts import FEWEST_FAULTS, InputCounts, Totals
from ldpstream.readers.checks.mismatches import require_matches
from ldpstream.readers.checks.warnings import has_two_encodings
from ldpstream.readers.columns import Chunk, resolve
from ldpstream.readers.counters import CLAMPED, FILLED, NO_VALUE, NOT_WANTED, ROWS
from ldpstream.schemas.records import start_text
from ldpstream.schemas.study import Metric, Study

_ALL_INPUT = "The input"
_FEWEST_JUDGED_ALONE = 100
"""A file with this many rows is judged by itself too, so that good files cannot hide a misread one."""
_ROWS_TO_MEET_A_WHERE = 10_000
"""Among fewer rows, it may be chance that none meets the `where` of one metric while others have some."""


def require_understood(study: Study, sources: Sequence[InputCounts], *, has_had_rows: bool) -> None:
    """Refuse input of which too much was rejected or seems misread, in all or in one file."""
    if not has_had_rows:
        require_matches(study, Totals.of(sources).cells)
    alone = [(source.path, Totals.of([source])) for source in sources]
    for path, own in alone:
        _require_one_encoding(study, path, own)
    large = [(path, own) for path, own in alone if own.read >= _FEWEST_JUDGED_ALONE]
    for where, part in [*large, (_ALL_INPUT, Totals.of(sources))]:
        example = next((each.example for each in sources if where in (each.path, _ALL_INPUT) and each.example), "")
        fewest = FEWEST_FAULTS if has_had_rows else min(FEWEST_FAULTS, part.read)
        if part.faulty > study.input.max_rejected * part.read and part.faulty >= fewest:
            raise InputError(
                f"{where} has {part.faulty:,} unusable rows in {part.read:,}, more than input.max_rejected = "
                f"{study.input.max_rejected:g} allows: {part.reasons}. The first is {example}. "
                + advice_on_rejected(study, study.all_metrics, part.rejected.most_common(1)[0][0], example)
            )
        for metric in () if has_had_rows else study.all_metrics:
            if where == _ALL_INPUT or part.of_metric(ROWS, metric) >= _FEWEST_JUDGED_ALONE:
                _require_yes_or_no(metric, where, part)
            if where == _ALL_INPUT and (metric.is_named or metric.private_filter):
                _require_values(study, metric, part, example)


def _require_one_encoding(study: Study, path: str, totals: Totals) -> None:
    """Refuse a file whose cells were read in two encodings, unless its code page is for Latin script.

    Accents in Latin script are hardly ever valid UTF-8 by chance. Words in other scripts often are.
    """
    given = study.input
    if has_two_encodings(totals.counters, given) and b"\xe9".decode(given.encoding or "", "replace") != "é":
        raise InputError(
            f"{path} has cells that are valid UTF-8, and others that are not. If all are {given.encoding}, "
            "set input.force_encoding = true. To read each as UTF-8 if it can be, set it to false."
        )


def _require_yes_or_no(metric: Metric, where: str, totals: Totals) -> None:
    """Refuse a first input whose values suggest that a rate has the wrong column, or should be another statistic."""
    if metric.statistic.is_yes_or_no and totals.of_metric(CLAMPED, metric) > totals.of_metric(ROWS, metric) / 2:
        found = f"{where} has values that are mostly not between 0 and 1, so they are not a rate's."
        raise InputError(about(metric, f'{found} Set {metric.key_name("above")}, or use kind = "mean" with a range.'))


def _require_values(study: Study, metric: Metric, totals: Totals, example: str) -> None:
    """Refuse a first input in which too many of one metric's rows lack a value: under a private filter, all.

    With no private filter, [statistic] was released without this rule, which would refuse studies that work today:
    those whose `where` picks a few rows, and streams that begin with nothing but fills. Its missing values count among
    all unusable rows.
    """
    rows, valueless = totals.of_metric(ROWS, metric), totals.of_metric(NO_VALUE, metric)
    is_too_many = not rows if metric.private_filter else valueless > study.input.max_rejected * (rows + valueless)
    if valueless >= FEWEST_FAULTS and is_too_many:
        advice = advice_on_rejected(study, [metric], NO_VALUE, example)
        raise InputError(about(metric, f"{valueless:,} of {rows + valueless:,} rows have no usable value. {advice}"))
    if totals.of_metric(FILLED, metric) == rows >= FEWEST_FAULTS:
        raise _all_filled(metric)


def _all_filled(metric: Metric) -> InputError:
    found = f"No row has a usable value in {metric.column!r}, so all would be {metric.key_name('fill')}."
    return InputError(about(metric, f"{found} Check {metric.key_name('value')}."))


def require_rows(study: Study, sources: Sequence[InputCounts], *, has_had_rows: bool) -> None:
    """Refuse input with no row to learn from, unless it only brings nothing new to a study that has had rows."""
    totals = Totals.of(sources)
    if not has_had_rows:
        _require_informative_rows(study, totals)
    if not totals.by_epoch and (totals.outside or not has_had_rows) and not totals.counters[NOT_WANTED]:
        first, end = (start_text(study.epochs.start_of(epoch)) for epoch in (1, study.epochs.last + 1))
        span = f"from {first} up to {end}" if study.epochs.count else f"from {first} on"
        raise InputError(
            f"The input has no usable row within the study, which runs {span}; it has "
            f"{totals.outside:,} outside the study. {advice_on_outside(study, sources)}"
        )


def _require_informative_rows(study: Study, totals: Totals) -> None:
    """Refuse a first input in which every value is a fill, no item is in the dictionary, or nothing meets `where`."""
    fullest = max(study.all_metrics, key=partial(totals.of_metric, ROWS))
    if totals.counters[FILLED] == totals.counted > 0:
        raise _all_filled(fullest)
    if not totals.listed:
        advice = advice_on_dictionary(fullest)
        raise InputError(f"No row has an item of the dictionary, so ε would be spent for nothing. {advice}")
    unmet = [metric for metric in study.all_metrics if metric.where and not totals.of_metric(ROWS, metric)]
    if totals.counters[NOT_WANTED] and unmet and (not totals.counted or totals.read > _ROWS_TO_MEET_A_WHERE):
        names = ", ".join(metric.name if metric.is_named else "the statistic" for metric in unmet)
        raise InputError(
            f"No row meets the where of {names}. Check its columns and values, whose case matters: it cannot be "
            "edited once the study has started."
        )


class UnrecognizedMessages(InputError):
    """The first messages lack the study's columns. They are left unread, in case the study is what is wrong."""


def require_recognized(study: Study, chunk: Chunk, origin: str) -> None:
    """Refuse a stream's first messages if none can be decoded, or if they lack a field that the study needs."""
    if chunk.fields is None:
        return
    if chunk.malformed and not chunk.fields:
        raise UnrecognizedMessages(
            f"No message from {origin} could be decoded. Send JSON objects, or for Avro give "
            "--avro-schema or --schema-registry."
        )
    try:
        resolve(study.needed_fields, chunk.fields, f"What came from {origin}")
    except InputError as error:
        raise UnrecognizedMessages(str(error)) from None
