"""What `check` prints."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from ldpstream.analysis.planning.inspection import inspect
from ldpstream.cli import terminal
from ldpstream.cli.progress_bar import progress_bar
from ldpstream.cli.views.wording.caveats import unprotected
from ldpstream.cli.views.wording.units import epoch_defined
from ldpstream.pipelines.ingest_job import find_inputs
from ldpstream.readers.checks.counts import Totals
from ldpstream.readers.checks.overlap import require_distinct
from ldpstream.readers.checks.refusals import require_rows, require_understood
from ldpstream.readers.checks.warnings import reading_warnings, turnout_warnings
from ldpstream.readers.counters import FILLED, NOT_WANTED, ROWS
from ldpstream.schemas.records import start_text
from ldpstream.schemas.study import Study
from ldpstream.storage.state.identity import repeat_warnings
from ldpstream.transforms.files.beam_files import BeamFiles

_MOST_ROWS = 20


def show_check(study: Study, inputs: Sequence[str], as_json: bool) -> None:
    """Print how the input would be read, and then refuse it if `run` would."""
    with progress_bar("Finding the files") as progress:
        found = inspect(study, BeamFiles(), find_inputs(study, inputs), progress)
    totals, moments = Totals.of(found.sources), [moment for source in found.sources for moment in source.span or ()]
    span = [_moment_text(study, pick(moments)) for pick in (min, max)] if moments else None
    by_metric = {metric.name: totals.of_metric(ROWS, metric.name) for metric in study.metrics}
    unwanted = totals.counters[NOT_WANTED]
    if as_json:
        epochs = [
            {"epoch": epoch, "users": users, "events": found.events[epoch]} for epoch, users in found.active.items()
        ]
        facts: dict[str, object] = {
            "formats": found.layouts,
            "span": span,
            "users": found.users,
            "rows": totals.by_epoch.total(),
        }
        facts |= {"filled": totals.counters[FILLED], "users_absent_for_missing_values": found.exposed_users}
        listed = (
            {"in_dictionary": totals.listed} if study.all_metrics[0].statistic.known_items and not study.metrics else {}
        )
        facts |= {"metrics": by_metric} if study.metrics else {}
        facts |= {"not_meeting_where": unwanted} if unwanted else {}
        print(
            json.dumps(
                facts | listed | {"rejected": totals.rejected, "outside": totals.outside, "epochs": epochs}, indent=2
            )
        )
    else:
        terminal.say(
            "For your eyes only: this is not private. Nothing was spent or stored.",
            epoch_defined(study.epochs),
            *(f"{count:,} × {layout}" for layout, count in found.layouts.most_common(_MOST_ROWS)),
            f"Rows within the study: {totals.by_epoch.total():,}"
            + (f", from {span[0]} to {span[1]}." if span else "."),
            f"Rows outside it: {totals.outside:,}. Users: {found.users:,}"
            + (f"; the study guesses {study.users:,}." if study.users else "."),
            f"Rows rejected: {totals.rejected.total():,}" + (f" ({totals.reasons})." if totals.rejected else "."),
            *[f"In {s.path}, the first is {s.example}." for s in found.sources if s.example][:3],
            f"Users whose presence in an epoch depends on a missing value: {found.exposed_users:,}."
            if study.input.fill is None
            else f"Rows whose value is taken from input.fill: {totals.counters[FILLED]:,}.",
        )
        terminal.say(*(f"Rows of the users who have the metric {name}: {rows:,}." for name, rows in by_metric.items()))
        if unwanted:
            terminal.say(f"Rows that do not meet the `where` of their user's metric: {unwanted:,}.")
        terminal.say(*unprotected(study))
        if study.all_metrics[0].statistic.known_items and not study.metrics:
            terminal.say(f"Rows whose item is in the dictionary: {totals.listed:.1%}.")
        epochs_shown = list(found.active)
        if len(epochs_shown) > _MOST_ROWS:
            del epochs_shown[_MOST_ROWS // 2 : -_MOST_ROWS // 2]
        rows = [
            [
                str(e),
                start_text(study.epochs.start_of(e)),
                f"{found.active[e]:,}",
                f"{found.events[e]:,.0f}",
                f"{found.events[e] / found.active[e]:.3g}",
            ]
            for e in epochs_shown
        ]
        terminal.table(["epoch", "start", "users", "events", "events per user"], rows)
        terminal.say(f"{terminal.out_of(len(found.active), study.epochs.count)} epochs have events.")
    # This comes first, since a warning's advice may not fit its cause.
    require_understood(study, found.sources, has_had_rows=False)
    terminal.warn(*reading_warnings(totals, study))
    terminal.warn(*repeat_warnings(study.input, totals.by_epoch.total(), totals.by_epoch.total() / max(1, found.users)))
    if found.lookalike_ids:
        terminal.warn(
            f"{found.lookalike_ids:,} user ids differ from another only in case or in leading zeros. If they are the "
            "same people, each spends ε twice: export them one way."
        )
    terminal.warn(*turnout_warnings(found.active, study.terms))
    terminal.warn(*require_distinct(study.input, [], found.sources))
    require_rows(study, found.sources, has_had_rows=False)


def _moment_text(study: Study, moment: int) -> str:
    if study.epochs.rounds:
        return f"round {moment}"
    return start_text(datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=moment))
