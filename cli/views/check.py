"""What `check` prints."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from typing import Any

from ldpstream.analysis.planning.inspection import Inspection, inspect
from ldpstream.cli import terminal
from ldpstream.cli.progress_bar import progress_bar
from ldpstream.cli.views.wording.metrics import unprotected
from ldpstream.cli.views.wording.units import epoch_defined
from ldpstream.pipelines.ingest_job import find_inputs
from ldpstream.readers.checks.counts import Totals
from ldpstream.readers.checks.findings import Findings
from ldpstream.readers.checks.overlap import require_distinct
from ldpstream.readers.checks.refusals import require_rows, require_understood
from ldpstream.readers.checks.split_ids import split_id_warnings
from ldpstream.readers.checks.warnings import reading_warnings, turnout_warnings
from ldpstream.readers.counters import FILLED, NO_VALUE, NOT_WANTED, ROWS
from ldpstream.readers.sums.cell_counts import CellCounts
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.exposures import exposures, missing_value_exposures
from ldpstream.schemas.records import start_text
from ldpstream.schemas.study import Study
from ldpstream.storage.state.identity import repeat_warnings
from ldpstream.storage.tables.clamping import clamp_warnings
from ldpstream.transforms.files.beam_files import BeamFiles

_MOST_ROWS = 20


def show_check(study: Study, inputs: Sequence[str], as_json: bool) -> None:
    """Print how the input would be read, and then refuse it if `run` would."""
    with progress_bar("Finding the files") as progress:
        paths = find_inputs(study, inputs)
        found = inspect(study, BeamFiles(), paths, progress)
    totals = Totals.of(found.sources)
    facts = _facts(study, found, totals)
    if as_json:
        terminal.print_json(facts)
    else:
        _show_rows(study, found, totals, facts)
        _show_epochs(study, found)
    # This comes first, since a warning's advice may not fit its cause.
    require_understood(study, found.sources, has_had_rows=False)
    terminal.warn(*reading_warnings(totals, study))
    terminal.warn(*repeat_warnings(study.input, totals.by_epoch.total(), totals.by_epoch.total() / max(1, found.users)))
    terminal.warn(*split_id_warnings(BeamFiles(), paths, study.input))
    if found.lookalike_ids:
        terminal.warn(
            f"{found.lookalike_ids:,} user ids differ from another only in case or in leading zeros. If they are the "
            "same people, each spends ε twice: export them one way."
        )
    terminal.warn(*turnout_warnings(found.active, study.terms), *clamp_warnings(study, found.clamp_effects))
    terminal.warn(*require_distinct(study.input, [], found.sources))
    require_rows(study, found.sources, has_had_rows=False)
    users, cells = Turnout.union(s.turnout for s in found.sources), CellCounts.sum([s.cells for s in found.sources])
    terminal.warn(*Findings.of(study, 0, users, users.counts, cells).in_words())


def _facts(study: Study, found: Inspection, totals: Totals) -> dict[str, Any]:
    """Return the JSON. A key that does not apply to the study is left out."""
    moments = [moment for source in found.sources for moment in source.span or ()]
    lacking = [metric for metric in study.all_metrics if totals.of_metric(NO_VALUE, metric)]
    facts: dict[str, Any] = {
        "formats": found.layouts,
        "span": [_moment_text(study, pick(moments)) for pick in (min, max)] if moments else None,
        "users": found.users,
        "rows": totals.by_epoch.total(),
        "filled": totals.counters[FILLED],
        "users_absent_for_missing_values": found.exposed_users,
        "exposed": [asdict(each) for each in (*exposures(study), *missing_value_exposures(study, lacking))],
    }
    if study.names_metrics:
        facts["metrics"] = {metric.name: totals.of_metric(ROWS, metric) for metric in study.all_metrics}
    if found.clamp_effects:
        facts["user_range"] = list(map(asdict, found.clamp_effects))
    unwanted, valueless = _left_out(study, totals)
    if unwanted:
        facts["not_meeting_where"] = unwanted
    if valueless:
        facts["no_value_under_private_filter"] = valueless
    if "metrics" not in facts and study.all_metrics[0].statistic.known_items:
        facts["in_dictionary"] = totals.listed
    epochs = [{"epoch": epoch, "users": users, "events": found.events[epoch]} for epoch, users in found.active.items()]
    return facts | {"rejected": totals.rejected, "outside": totals.outside, "epochs": epochs}


def _left_out(study: Study, totals: Totals) -> tuple[int, int]:
    """Return how many rows do not meet `where`, and how many have no value under a private filter.

    The readers count both as not wanted. The second kind may also have been rejected, for its weight.
    """
    valueless = sum(totals.of_metric(NO_VALUE, metric) for metric in study.all_metrics if metric.private_filter)
    return max(0, totals.counters[NOT_WANTED] - valueless), valueless


def rows_left_out(study: Study, totals: Totals) -> Iterator[str]:
    """Yield how many rows a filter left out, if any. `run` says this too."""
    unwanted, valueless = _left_out(study, totals)
    if unwanted:
        yield f"Rows that do not meet the `where` of their user's metric: {unwanted:,}."
    if valueless:
        yield f"Rows with no usable value, which private_filter leaves out without showing whose: {valueless:,}."


def _show_rows(study: Study, found: Inspection, totals: Totals, facts: dict[str, Any]) -> None:
    span = facts["span"]
    terminal.say(
        "For your eyes only: this is not private. Nothing was spent or stored.",
        epoch_defined(study.epochs),
        *(f"{count:,} × {layout}" for layout, count in found.layouts.most_common(_MOST_ROWS)),
        f"Rows within the study: {facts['rows']:,}" + (f", from {span[0]} to {span[1]}." if span else "."),
        f"Rows outside it: {totals.outside:,}. Users: {found.users:,}"
        + (f"; the study guesses {study.users:,}." if study.users else "."),
        f"Rows rejected: {totals.rejected.total():,}" + (f" ({totals.reasons})." if totals.rejected else "."),
        *[f"In {s.path}, the first is {s.example}." for s in found.sources if s.example][:3],
        f"Users whose presence in an epoch depends on a missing value: {found.exposed_users:,}."
        if study.input.fill is None
        else f"Rows whose value is taken from input.fill: {facts['filled']:,}.",
        *(f"Rows of the users who have the metric {name}: {n:,}." for name, n in facts.get("metrics", {}).items()),
    )
    terminal.say(*rows_left_out(study, totals), *unprotected(study))
    terminal.say(*(effect.in_words(study) for effect in found.clamp_effects))
    if "in_dictionary" in facts:
        terminal.say(f"Rows whose item is in the dictionary: {totals.listed:.1%}.")


def _show_epochs(study: Study, found: Inspection) -> None:
    """Print the users and events of each epoch or, of many, the first and the last few."""
    rows, shown = [], list(found.active)
    del shown[_MOST_ROWS // 2 : -_MOST_ROWS // 2]
    for epoch in shown:
        start, users, events = start_text(study.epochs.start_of(epoch)), found.active[epoch], found.events[epoch]
        rows.append([str(epoch), start, f"{users:,}", f"{events:,.0f}", f"{events / users:.3g}"])
    terminal.table(["epoch", "start", "users", "events", "events per user"], rows)
    terminal.say(f"{terminal.out_of(len(found.active), study.epochs.count)} epochs have events.")


def _moment_text(study: Study, moment: int) -> str:
    if study.epochs.rounds:
        return f"round {moment}"
    return start_text(datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=moment))
