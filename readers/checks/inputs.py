"""The one check that all new input must pass before any of it is used."""

from collections.abc import Sequence

from ldpstream.protocol.errors import InputError
from ldpstream.readers.checks.counts import InputCounts, Totals
from ldpstream.readers.checks.overlap import WITHDRAW_ONE, require_distinct
from ldpstream.readers.checks.refusals import require_rows, require_understood
from ldpstream.readers.checks.warnings import ROUNDED_DECIMALS, has_rounded_decimals
from ldpstream.readers.counters import ROUNDED_DECIMAL, WHOLE_DECIMAL
from ldpstream.schemas.study import Study


def check_inputs(
    study: Study,
    inputs: Sequence[InputCounts],
    earlier: Sequence[InputCounts] = (),
    *,
    has_had_rows: bool,
    needs_rows: bool,
    overlap_advice: str = WITHDRAW_ONE,
) -> list[str]:
    """Raise `InputError` unless some new inputs may be used, and return any warning that two of them overlap.

    They are refused if too many of their rows were not understood; if `needs_rows`, and none is within the study;
    or if they repeat events of one another or of the `earlier` inputs, and the error then gives `overlap_advice`.
    A study that `has_had_rows` is judged less strictly, since its settings are known to work.
    """
    # A first input is judged by what is asked when it begins. `findings.py` does the same for each later edition.
    asked = study.as_of(min((epoch for each in inputs for epoch in each.dated), default=study.epochs.last))
    require_understood(asked, inputs, has_had_rows=has_had_rows)
    if has_rounded_decimals(Totals.of([*earlier, *inputs]).counters) and any(map(_has_decimal_ids, inputs)):
        raise InputError(f"{ROUNDED_DECIMALS} --withdraw takes back a file that was given before.")
    if needs_rows:
        require_rows(asked.model_copy(update={"epochs": study.epochs}), inputs, has_had_rows=has_had_rows)
    return require_distinct(study.input, earlier, inputs, overlap_advice)


def _has_decimal_ids(source: InputCounts) -> bool:
    return WHOLE_DECIMAL in source.remarks or ROUNDED_DECIMAL in source.remarks
