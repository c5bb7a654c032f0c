"""`ldpstream run`: takes in bounded input, and closes the epochs that it completes."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.pipelines.close_job import CloseJob
from ldpstream.pipelines.ingest_job import find_inputs, ingest
from ldpstream.readers.checks import Totals, require_rows, require_understood
from ldpstream.schemas.records import Estimate
from ldpstream.schemas.study import Study
from ldpstream.storage.keys import KEY_RULE, GivenKey
from ldpstream.storage.state.identity import repeat_warnings, rows_per_id
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.tables.shards import check_shards
from ldpstream.transforms.beam_files import fetch_key, locate
from ldpstream.transforms.job import Job


@dataclass(frozen=True)
class Request:
    """The arguments of a run."""

    study: Study
    inputs: Sequence[str]
    out: str
    options: PipelineOptions
    key: GivenKey | None = None
    until: int | None = None
    keep_reports: bool = False
    shards: int | None = None


@dataclass(frozen=True)
class Outcome:
    """What a run did. Apart from `estimates`, it is for the operator's eyes only."""

    estimates: list[Estimate]
    """Every closed epoch, from the first."""
    closed_before: int
    sources: list[InputRecord]
    """The files that were new."""
    repeated_files: int
    replaced_files: list[str]
    open_rows: dict[int, int]
    """Rows kept for a later run, by epoch."""


def run_batch(request: Request, progress: Callable[[str], None], warn: Callable[..., None]) -> Outcome:
    """Check what can be checked, warn, run the jobs, and commit. A failed run changes nothing."""
    study, plan = request.study, request.study.plan()
    if request.until is not None:
        study.epochs.checked(request.until, "--until")
    if request.shards is not None:
        check_shards(request.shards)
    if request.key:
        fetch_key(request.key.place)
    paths = find_inputs(study, request.inputs, request.key)
    job = Job(study, locate(request.out), request.keep_reports, request.shards)
    folder = job.folder
    with folder.opened(plan, request.key, fetch_key) as before:
        store = folder.store_for(before.runs)
        try:
            progress(f"Reading {len(paths):,} file{'s' * (len(paths) != 1)}")
            sources = ingest(
                study.with_canonical_ids(before.identity.is_canonical), paths, before, store, request.options
            )
            state, fresh, replaced = before.with_sources(sources, study.input, store)
            require_understood(study, fresh, proven=before.has_rows)
            require_rows(study, fresh, proven=before.has_rows)
            totals = Totals.of(fresh, state.identity.remarks)
            warn(*totals.warnings(study))
            if not before.has_rows:
                warn(*repeat_warnings(study.input, totals.by_epoch.total(), rows_per_id(fresh, store)))
            until = request.until or state.complete_through(study.epochs, datetime.now(UTC))
            if state.repeats_noise and (until > state.closed or not state.runs):
                warn(KEY_RULE)
            if until > state.closed:
                progress(f"Closing epochs {state.closed + 1} to {until}")
                state = CloseJob(job, state, until).run(request.options, progress)
            folder.commit(state)
        finally:
            folder.sweep(has_finished=True)
    rows = sum((Counter(source.rows) for source in state.pending), Counter[int]())
    return Outcome(
        estimates=state.estimates,
        closed_before=before.closed,
        sources=fresh,
        repeated_files=len(sources) - len(fresh),
        replaced_files=[source.path for source in replaced],
        open_rows={epoch: rows[epoch] for epoch in sorted(rows) if epoch > state.closed},
    )
