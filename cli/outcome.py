"""What `run` prints when it is done."""

import math
from collections.abc import Iterator, Sequence

from ldpstream.cli import terminal
from ldpstream.pipelines.batch import Outcome, Request
from ldpstream.readers.checks import Totals
from ldpstream.readers.remarks import FILLED
from ldpstream.schemas.records import Estimate, start_text
from ldpstream.schemas.study import Study

FINISHED = "The study has finished: every epoch is closed, and it takes no more rows."
_MOST_ROWS = 16


def show_outcome(request: Request, outcome: Outcome) -> None:
    """Print a short table of the epochs that closed, and what became of the input."""
    closed, count = outcome.estimates, request.study.epochs.count
    if request.is_dry:
        first, last = outcome.closed_before + 1, outcome.until
        span = "no epoch" if last < first else f"epochs {first} to {last}" if first < last else f"epoch {last}"
        terminal.say(f"A dry run: nothing was spent or stored. A run would close {span}, and say:")
        terminal.say(*_notes(request, outcome))
        return
    if closed:
        rows = _notable(closed)
        show_estimates(request.study, rows)
        shown = f" ({len(rows)} shown)" if len(rows) < len(closed) else ""
        span = f"epochs {closed[0].epoch} to {closed[-1].epoch}" if closed[1:] else f"epoch {closed[0].epoch}"
        terminal.say(f"Closed {span}{f' of {count}' if count else ''}{shown}.")
    else:
        terminal.say(f"No epoch was closed; {terminal.out_of(outcome.closed_before, count)} already were.")
    name = "top.csv" if request.study.statistic.kind == "frequency" else "estimates.csv"
    terminal.say(*_notes(request, outcome), f"Estimates: {request.out.rstrip('/')}/public/{name}")
    if outcome.is_outrun:
        terminal.warn(
            "The plan was outrun: there were more changes than it provides for, so later ones show late or never."
        )


def show_estimates(study: Study, rows: Sequence[Estimate]) -> None:
    """Print some epochs."""
    headings = ["leaders"] if study.statistic.kind == "frequency" else ["estimate", "low", "high"]
    terminal.table(
        ["epoch", "start", *headings, "updated", "status"],
        [
            [
                str(row.epoch),
                start_text(row.start).removesuffix("T00:00:00Z"),
                *estimate_cells(study, row),
                "yes" * row.updated,
                row.status,
            ]
            for row in rows
        ],
        left=["leaders", "status"],
    )


def estimate_cells(study: Study, row: Estimate) -> list[str]:
    """Return an epoch's estimate and bounds, or its first leaders."""
    if study.statistic.kind == "frequency":
        return [", ".join(f"{leader.item} {leader.estimate:.1%}" for leader in row.top[:3])]
    lowest, highest = study.statistic.bounds
    places = max(0, 3 - math.floor(math.log10(highest - lowest)))
    return ["" if number is None else f"{number:.{places}f}" for number in (row.estimate, row.low, row.high)]


def _notable(rows: Sequence[Estimate]) -> list[Estimate]:
    """Return the latest updates and the latest epochs."""
    updates = [row for row in rows if row.updated][-_MOST_ROWS // 2 :]
    chosen = list({row.epoch: row for row in [*updates, *reversed(rows)]}.values())[:_MOST_ROWS]
    return sorted(chosen, key=lambda row: row.epoch)


def _notes(request: Request, outcome: Outcome) -> Iterator[str]:
    totals = Totals.of(outcome.sources)
    late = sum(rows for epoch, rows in totals.by_epoch.items() if epoch <= outcome.closed_before)
    yield f"Rows taken: {totals.by_epoch.total() - late:,}."
    if totals.rejected:
        place = f"{request.out.rstrip('/')}/private/rejected/"
        yield f"Rows rejected: {totals.rejected.total():,} ({totals.reasons}). See {place}."
    if filled := totals.remarks[FILLED]:
        yield f"Rows whose value was taken from input.fill: {filled:,}."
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
