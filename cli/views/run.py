"""What `run` prints when it is done."""

import shlex
from collections.abc import Iterator, Sequence

from ldpstream.cli import terminal
from ldpstream.cli.views.check import rows_left_out
from ldpstream.cli.views.wording.amendments import amendments_in_words
from ldpstream.cli.views.wording.estimates import (
    AFRESH,
    advice_on_figures,
    answers_in_words,
    rows_before,
    show_changes,
    show_estimates,
)
from ldpstream.cli.views.wording.metrics import clamping
from ldpstream.cli.views.wording.units import epoch_defined
from ldpstream.pipelines.batch import Outcome, Request
from ldpstream.readers.checks.counts import Totals
from ldpstream.readers.counters import FILLED
from ldpstream.schemas.records import Estimate
from ldpstream.schemas.study import Study

FINISHED = "The study has finished: every epoch is closed, and it takes no more rows."
_CLOSING = "Once it is closed, its estimate is published and final."
_MOST_ROWS = 16


def show_outcome(request: Request, outcome: Outcome) -> None:
    """Print a short table of the epochs that closed, and what became of the input."""
    study, closed, count = request.study, outcome.estimates, request.study.epochs.count
    terminal.explain(f"{epoch_defined(study.epochs)} {_CLOSING}")
    if request.is_dry:
        first, last = outcome.closed_before + 1, outcome.until
        span = "no epoch" if last < first else f"epochs {first} to {last}" if first < last else f"epoch {last}"
        terminal.say(f"A dry run: nothing was spent or stored. A run would close {span}, and say:")
        terminal.say(*_input_lines(request, outcome), *(each.in_words(study) for each in outcome.clamp_effects))
        terminal.explain(*amendments_in_words(study, outcome.closed_before))
        return
    terminal.explain(*amendments_in_words(study, outcome.closed_before, with_costs=False))
    if closed:
        first, last, wholes = closed[0].epoch, closed[-1].epoch, [row for row in closed if not row.segment]
        rows = [row for row in wholes if row.epoch == last] if len(study.all_metrics) > 1 else _notable(wholes)
        show_estimates(study, rows)
        if any(row.updated for row in rows):
            terminal.explain(f"The value is {AFRESH} at the start, and whenever users signal that it has changed.")
        show_changes(study, closed, rows_before(request.out, study, closed))
        shown = f" ({len({row.epoch for row in rows})} shown)" if len(rows) < len(wholes) else ""
        span = f"epochs {first} to {last}" if first < last else f"epoch {last}"
        terminal.say(f"Closed {span}{f' of {count}' if count else ''}{shown}.")
    else:
        terminal.say(f"No epoch was closed; {terminal.out_of(outcome.closed_before, count)} already were.")
    if samples := outcome.samples:
        terminal.explain(*answers_in_words(samples.answers), *samples.advice, *samples.small_segments.values())
        terminal.explain(*advice_on_figures(study, closed).values())
        terminal.say(*[each.message for each in samples.alerts if each.epoch > outcome.closed_before][-_MOST_ROWS:])
        terminal.warn(*samples.unposted)
    files = f"{request.out.rstrip('/')}/public/{', '.join(dict.fromkeys(_result_files(study)))}"
    terminal.say(*clamping(study), *_input_lines(request, outcome), f"Estimates: {files}")
    if closed:
        terminal.say(f"For charts: ldpstream report {shlex.quote(request.out)}")
    if outcome.is_exhausted:
        terminal.warn(
            "There were more changes than the study provides for, so later ones show late or never. Such epochs have "
            'the status `exhausted`. For a new study, use calibration = "adaptive", which does not run out.'
        )


def _result_files(study: Study) -> Iterator[str]:
    """Yield the files of public/ in which to look first."""
    for metric in study.all_metrics:
        yield metric.statistic.tables[0].name if metric.statistic.tables else "estimates.csv"
    yield "changes.csv"


def _notable(rows: Sequence[Estimate]) -> list[Estimate]:
    """Return the latest updates and the latest epochs."""
    updates = [row for row in rows if row.updated][-_MOST_ROWS // 2 :]
    chosen = list({row.epoch: row for row in [*updates, *reversed(rows)]}.values())[:_MOST_ROWS]
    return sorted(chosen, key=lambda row: row.epoch)


def _input_lines(request: Request, outcome: Outcome) -> Iterator[str]:
    """Yield what became of the rows and the files, and which epoch stays open."""
    totals = Totals.of(outcome.sources)
    late = sum(rows for epoch, rows in totals.by_epoch.items() if epoch <= outcome.closed_before)
    yield f"Rows taken: {totals.by_epoch.total() - late:,}."
    if totals.rejected:
        place = f"{request.out.rstrip('/')}/private/rejected/"
        yield f"Rows rejected: {totals.rejected.total():,} ({totals.reasons}). See {place}."
    if filled := totals.counters[FILLED]:
        yield f"Rows whose value was taken from input.fill: {filled:,}."
    yield from rows_left_out(request.study, totals)
    if totals.outside:
        yield f"Rows skipped because they are outside the study: {totals.outside:,}."
    if late:
        yield f"Rows skipped because their epoch was already closed: {late:,}."
    if outcome.repeated_files:
        yield f"Files skipped because the same bytes were already read: {outcome.repeated_files:,}."
    for path in outcome.replaced_files:
        yield f"A longer version of {path} took the place of its rows in open epochs."
    for path in outcome.withdrawn_files:
        yield f"Withdrew the rows that {path} had in open epochs. Those bytes are skipped from now on."
    if outcome.until == request.study.epochs.count:
        yield FINISHED
    elif outcome.held:
        yield outcome.held
    elif outcome.open_rows:
        first = min(outcome.open_rows)
        why = "" if request.until is not None else " because it may be partial"
        yield (
            f"Epoch {first} stays open{why}. Rows kept for the next run: {sum(outcome.open_rows.values()):,}. "
            f"To close it, run again with later input or with --until {first}."
        )
