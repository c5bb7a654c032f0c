"""How estimates and their changes are shown in a terminal."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from ldpstream.analysis.results.population import EPOCHS_BEFORE, population_note
from ldpstream.cli import terminal
from ldpstream.cli.views.wording.units import duration
from ldpstream.protocol.results import Change
from ldpstream.protocol.statistics.sufficiency import Sufficiency
from ldpstream.schemas.records import Estimate, figures_of, start_text
from ldpstream.schemas.study import Metric, Study
from ldpstream.storage.folder import Folder
from ldpstream.transforms.files.beam_files import durable_files, locate

AFRESH = "measured afresh"
"""What an update is called."""
_STATUSES = {"ok": "", "no-data": "no data", "exhausted": "may miss changes"}
_MOST_CHANGES = 10
_CLEARLY_MORE = 1.3
"""A segment that moved by less than this many times as much as everyone is taken to have only moved with them."""


def show_estimates(study: Study, rows: Sequence[Estimate]) -> None:
    """Print a table of rows. Its columns are the statistic's own, unless it has to hold metrics of any kind."""
    headings, cells = study.all_metrics[0].statistic.headings, [_cells(study, row) for row in rows]
    texts: Sequence[str] = headings if len(headings) == 1 else ()
    if study.names_metrics:
        headings = texts = ("metric", "estimate (95% interval)")
        cells = [[row.metric, in_words(study, row)] for row in rows]
    lines = [
        [str(row.epoch), start_text(row.start).removesuffix("T00:00:00Z"), *own, note_on(row)]
        for row, own in zip(rows, cells, strict=True)
    ]
    terminal.table(["epoch", "start", *headings, "note"], lines, left=["note", *texts])


def note_on(row: Estimate) -> str:
    """Return what is unusual about a row, if anything."""
    return ", ".join(filter(None, [AFRESH if row.updated else "", _STATUSES[row.status]]))


def in_words(study: Study, row: Estimate) -> str:
    """Return a row's figures as one phrase, such as an estimate with its interval in brackets."""
    first, *interval = _cells(study, row)
    return f"{first} ({interval[0]})" if any(interval) else first


def changes_in_words(study: Study, rows: Sequence[Estimate], earlier: Sequence[Estimate] = ()) -> Iterator[str]:
    """Yield the latest changes: for each epoch and metric, everyone's, and that of the segment that moved the most.

    The `earlier` rows, of the epochs just before, show whether the number of users changed too.
    """
    changed: dict[tuple[int, str], list[tuple[Estimate, Change]]] = defaultdict(list)
    for row in rows:
        if row.change:
            changed[row.epoch, row.metric].append((row, row.change))
    for row, change in [each for own in list(changed.values())[-_MOST_CHANGES:] for each in _worth_naming(own)]:
        metric = _metric(study, row)
        before, after = map(metric.statistic.number, (change.before, change.after))
        subject = f"{metric.name} ({change.what})" if change.what else metric.name
        wholes = (each for each in (*earlier, *rows) if each.metric == row.metric and not each.segment)
        note = population_note({each.epoch: each.active for each in wholes}, row.epoch)
        line = f"Epoch {row.epoch}: {subject} went from {before} to {after} for {row.segment or 'everyone'}."
        yield f"{line} {note}".strip()


def rows_before(out: str, study: Study, rows: Sequence[Estimate]) -> list[Estimate]:
    """Return an output folder's rows from a little before some that have just closed, if those have any change."""
    if not any(row.change for row in rows):
        return []
    folder = Folder(durable_files(out), locate(out), study)
    return folder.estimates_after(max(0, rows[0].epoch - 1 - EPOCHS_BEFORE), folder.refreshed())


def show_changes(
    study: Study, rows: Sequence[Estimate], earlier: Sequence[Estimate], *, with_error_rate: bool = True
) -> bool:
    """Print the changes in some rows, and how many more changes.csv has. Return whether there were any."""
    lines = list(changes_in_words(study, rows, earlier))
    terminal.say(*lines)
    if more := sum(1 for row in rows if row.change) - len(lines):
        terminal.say(f"changes.csv has these, and {more:,} more: earlier ones, or of other segments.")
    if lines and with_error_rate:
        terminal.explain(
            f"Of studies in which nothing changes, at most {100 * study.delta:g}% list any change in "
            f"{duration(study.epochs, study.epochs.span)}."
        )
    return bool(lines)


def advice_on_figures(study: Study, rows: Sequence[Estimate]) -> dict[str, str]:
    """Return, by metric, what its statistic has to say of everyone's figures in the last epoch of some rows."""
    latest = {_metric(study, row).name: row for row in rows if not row.segment and row.status != "no-data"}
    found = {name: _metric(study, row).statistic.advice(figures_of(row)) for name, row in latest.items()}
    return {name: f"{name}: {' '.join(advice)}" for name, advice in found.items() if advice}


def answers_in_words(answers: Sequence[Sufficiency]) -> Iterator[str]:
    """Yield how many answers each metric has had lately, in one line."""
    if answers:
        counts = (each.answers_in_words + (f" for {each.metric}" if len(answers) > 1 else "") for each in answers)
        yield f"Lately an epoch has had {', '.join(counts)}."


def _worth_naming(changes: list[tuple[Estimate, Change]]) -> list[tuple[Estimate, Change]]:
    """Return everyone's change, and the largest of a segment unless that only moved along with everyone."""
    everyone = [(row, change) for row, change in changes if not row.segment]
    least = _CLEARLY_MORE * _size(everyone[0][1]) if everyone else 0
    segments = [(row, change) for row, change in changes if row.segment and _size(change) >= least]
    return everyone + sorted(segments, key=lambda pair: _size(pair[1]))[-1:]


def _size(change: Change) -> float:
    return abs(change.after - change.before)


def _metric(study: Study, row: Estimate) -> Metric:
    """Return a row's metric. A row that names none is of the only one."""
    return next((each for each in study.all_metrics if each.name == row.metric), study.all_metrics[0])


def _cells(study: Study, row: Estimate) -> list[str]:
    return _metric(study, row).statistic.cells(figures_of(row))
