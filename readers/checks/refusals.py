"""Whether input was understood well enough to spend ε on it. A misread cannot be taken back."""

from collections.abc import Sequence

from ldpstream.protocol.errors import InputError
from ldpstream.readers import counters
from ldpstream.readers.checks.advice import DICTIONARY, advice_on_outside, advice_on_rejected
from ldpstream.readers.checks.counts import FEWEST_FAULTS, InputCounts, Totals
from ldpstream.readers.checks.warnings import has_two_encodings
from ldpstream.readers.columns import Chunk, resolve
from ldpstream.readers.counters import CLAMPED, NO_VALUE
from ldpstream.schemas.records import start_text
from ldpstream.schemas.statistic_keys import MetricKeys
from ldpstream.schemas.study import Study

_FEWEST_JUDGED_ALONE = 100


def require_understood(study: Study, sources: Sequence[InputCounts], *, has_had_rows: bool) -> None:
    """Refuse input of which too much was rejected, in all or in one file.

    Once a study has had rows, its settings are known to work, and neither a value nor a few rows can stop it.
    """
    totals = Totals.of(sources)
    alone = [(source.path, Totals.of([source])) for source in sources]
    for path, own in alone:
        # Accents in Latin script are hardly ever valid UTF-8 by chance. Words in other scripts often are.
        if (
            has_two_encodings(own.counters, study.input)
            and b"\xe9".decode(study.input.encoding or "", "replace") != "é"
        ):
            raise InputError(
                f"{path} has cells that are valid UTF-8, and others that are not. If all are {study.input.encoding}, "
                "set input.force_encoding = true. To read each as UTF-8 if it can be, set it to false."
            )
    for where, part in [
        *((path, own) for path, own in alone if own.read >= _FEWEST_JUDGED_ALONE),
        ("The input", totals),
    ]:
        fewest = FEWEST_FAULTS if has_had_rows else min(FEWEST_FAULTS, part.read)
        if part.faulty > study.input.max_rejected * part.read and part.faulty >= fewest:
            example = next(
                (source.example for source in sources if where in (source.path, "The input") and source.example), ""
            )
            raise InputError(
                f"{where} has {part.faulty:,} unusable rows in {part.read:,}, more than input.max_rejected = "
                f"{study.input.max_rejected:g} allows: {part.reasons}. The first is {example}. "
                + advice_on_rejected(study, part.rejected.most_common(1)[0][0], example)
            )
        if (
            not (has_had_rows or study.metrics)
            and study.statistic.kind == "rate"
            and part.counters[CLAMPED] > part.by_epoch.total() / 2
        ):
            raise InputError(
                f"{where} has values that are mostly not between 0 and 1, so they are not a rate's. "
                'Set statistic.above, or use kind = "mean" with a range.'
            )
    for metric in study.metrics * (not has_had_rows):
        _require_metric_understood(study, metric, totals, sources)


def _require_metric_understood(
    study: Study, metric: MetricKeys, totals: Totals, sources: Sequence[InputCounts]
) -> None:
    rows, valueless = (totals.of_metric(kind, metric.name) for kind in (counters.ROWS, NO_VALUE))
    if valueless >= FEWEST_FAULTS and valueless > study.input.max_rejected * (rows + valueless):
        advice = advice_on_rejected(study, NO_VALUE, next((s.example for s in sources if s.example), ""), metric)
        raise InputError(
            f"For {metric.name}, {valueless:,} of {rows + valueless:,} rows have no usable value. {advice}"
        )
    if metric.kind == "rate" and totals.of_metric(CLAMPED, metric.name) > rows / 2:
        raise InputError(
            f"For {metric.name}, values are mostly not between 0 and 1, so they are not a rate's. "
            'Give it a limit such as above, or use kind = "mean" with a range.'
        )
    if rows >= FEWEST_FAULTS and totals.of_metric(counters.FILLED, metric.name) == rows:
        raise InputError(f"For {metric.name}, no row has a usable {metric.value!r}, so all would be its fill.")


def require_rows(study: Study, sources: Sequence[InputCounts], *, has_had_rows: bool) -> None:
    """Refuse input with no row within the study, unless it only brings nothing new to one that has had rows."""
    totals = Totals.of(sources)
    if not has_had_rows and totals.counters[counters.FILLED] == totals.by_epoch.total() > 0:
        raise InputError(
            f"No row has a usable value in {study.input.value!r}, so all would be input.fill. Check input.value."
        )
    if not has_had_rows and not totals.listed:
        raise InputError(f"No row has an item of the dictionary, so ε would be spent for nothing. {DICTIONARY}")
    unmet = [m.name for m in study.metrics if m.where and not totals.of_metric(counters.ROWS, m.name)]
    if (
        not has_had_rows
        and totals.counters[counters.NOT_WANTED]
        and (not totals.by_epoch or (unmet and totals.read > 10_000))
    ):
        raise InputError(
            f"No row meets the where of {', '.join(unmet) or 'the statistic'}. Check its columns and values, whose "
            "case matters: it cannot be changed once the study has started."
        )
    if not totals.by_epoch and (totals.outside or not has_had_rows) and not totals.counters[counters.NOT_WANTED]:
        first, end = (start_text(study.epochs.start_of(epoch)) for epoch in (1, study.epochs.last + 1))
        span = f"from {first} up to {end}" if study.epochs.count else f"from {first} on"
        raise InputError(
            f"The input has no usable row within the study, which runs {span}; it has "
            f"{totals.outside:,} outside the study. {advice_on_outside(study, sources)}"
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
