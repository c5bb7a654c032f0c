"""`ldpstream run`: takes in bounded input, and closes the epochs that it completes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from tempfile import TemporaryDirectory

from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.pipelines.close_job import close_epochs
from ldpstream.pipelines.ingest_job import find_inputs, ingest
from ldpstream.pipelines.launch import beam_options
from ldpstream.pipelines.progress import OnProgress
from ldpstream.protocol.errors import InputError
from ldpstream.readers.checks.counts import Totals
from ldpstream.readers.checks.split_ids import split_id_warnings
from ldpstream.readers.checks.warnings import late_warnings, reading_warnings, turnout_warnings
from ldpstream.schemas.records import Estimate
from ldpstream.schemas.study import Study
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.folder import PROBLEMS, Folder
from ldpstream.storage.intake import take_in
from ldpstream.storage.keys import KEY_RULE, GivenKey
from ldpstream.storage.state.gaps import gap_warnings
from ldpstream.storage.state.identity import repeat_warnings, rows_per_id
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.storage.status import Samples
from ldpstream.storage.tables.clamping import ClampEffect, clamp_warnings, stored_clamp_effects
from ldpstream.storage.tables.shards import check_shards
from ldpstream.storage.tables.store import Store
from ldpstream.transforms.files.beam_files import BeamFiles, fetch_key, locate
from ldpstream.transforms.job import JobSettings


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
    withdraw: Sequence[str] = ()
    is_dry: bool = False


@dataclass(frozen=True)
class Outcome:
    """What a run did. Apart from `estimates`, it is for the operator's eyes only."""

    estimates: list[Estimate]
    """The epochs that it closed."""
    closed_before: int
    until: int
    """The last epoch that is closed, or that would be but for a dry run."""
    sources: list[InputRecord]
    """The files that were new."""
    repeated_files: int
    replaced_files: list[str]
    withdrawn_files: list[str]
    open_rows: dict[int, int]
    """Rows kept for a later run, by epoch."""
    held: str | None
    """Why a complete epoch stays open."""
    clamp_effects: list[ClampEffect]
    """In a dry run, or until an epoch has been closed: what `user_range` does to the rows of the open epochs."""
    is_exhausted: bool = False
    """Whether the last closed epoch has the status `exhausted`."""
    samples: Samples | None = None
    """Set if it closed any epoch."""


def run_batch(request: Request, progress: OnProgress, warn: Callable[..., None]) -> Outcome:
    """Check what can be checked, warn, run the jobs, and commit. A failed run changes nothing."""
    study, plan = request.study, request.study.plan()
    if request.until is not None:
        study.epochs.checked(request.until, "--until")
    if request.shards is not None:
        check_shards(request.shards)
    if request.key:
        fetch_key(request.key.place)
    paths = find_inputs(study, request.inputs, request.key)
    job = JobSettings(study, locate(request.out), request.keep_reports, request.shards)
    folder = job.folder
    take = partial(_take, request, paths, progress, warn)
    if request.is_dry:
        return _dry_run(request, folder, take)
    with folder.opened(plan, request.key, fetch_key) as before:
        try:
            state, outcome = take(before, folder.store_for(before.runs), request.options)
            state = folder.commit(state, close_epochs(job, state, outcome.until, request.options, progress))
            if folder.text(PROBLEMS):  # a stream left them, and has stopped
                folder.write(PROBLEMS, b"")
        except Exception:
            folder.require_unchanged(before)  # or another run's sweep would look like damage
            raise
        finally:
            folder.sweep(has_finished=True)
    is_exhausted = any(row.status == "exhausted" for row in state.estimates[-1:])
    estimates = folder.estimates_after(before.closed, state)
    samples = Samples.of(state, folder) if estimates else None
    return replace(outcome, estimates=estimates, is_exhausted=is_exhausted, samples=samples)


def _dry_run(request: Request, folder: Folder, take: Callable[..., tuple[State, Outcome]]) -> Outcome:
    """Take the input in this process, and commit nothing. It needs no lock, and makes no new folder."""
    options = beam_options([], [])
    if before := folder.continued(request.key, fetch_key):
        try:
            return take(before, folder.store_for(before.runs), options)[1]
        finally:
            folder.sweep(has_finished=True)
    with TemporaryDirectory() as scratch:
        trial = Folder(LocalFiles(), scratch, request.study)
        with trial.opened(request.study.plan(), request.key, fetch_key) as new:
            return take(new, trial.store, options)[1]


def _take(
    request: Request,
    paths: Sequence[str],
    progress: OnProgress,
    warn: Callable[..., None],
    before: State,
    store: Store,
    options: PipelineOptions,
) -> tuple[State, Outcome]:
    """Read the files, and return the state with them and what is to close, after any warnings."""
    study, now = request.study, datetime.now(UTC)
    sources = ingest(study.with_canonical_ids(before.identity.is_canonical), paths, before, store, options, progress)
    intake = take_in(study, before, sources, store, is_bounded=True, withdraw=list(map(locate, request.withdraw)))
    state, fresh, withdrawn = intake.state, intake.new, intake.withdrawn
    warn(*intake.warnings)
    totals = Totals.of(fresh, state.identity.remarks)
    warn(*reading_warnings(totals, study), *late_warnings(state.late_rows - before.late_rows, state.turnout))
    if not before.has_rows:
        warn(*repeat_warnings(study.input, totals.by_epoch.total(), rows_per_id(fresh, store)))
        warn(*split_id_warnings(BeamFiles(), paths, study.input))
    if not before.closed:
        warn(*turnout_warnings(state.turnout, study.terms))
    effects = []
    if request.is_dry or not before.closed:
        summaries = [stored for source in state.pending for stored in source.summaries]
        effects = stored_clamp_effects(study, state.plan, summaries, store)
        warn(*clamp_warnings(study, effects))
    state, complete = state.closable(study, now)
    until = max(state.closed, request.until or complete)
    if not request.inputs:
        _require_seen(state, until)
    state.findings.require_none_through(until)
    warn(*state.findings.since(state.closed + 1).in_words())
    warn(*gap_warnings(study, state.turnout, range(state.closed + 1, until + 1)))
    if state.repeats_noise and (until > state.closed or not state.runs):
        warn(KEY_RULE)
    return state, Outcome(
        estimates=[],
        closed_before=before.closed,
        until=until,
        sources=fresh,
        repeated_files=len([source for source in sources if source not in withdrawn]) - len(fresh),
        replaced_files=[source.path for source in intake.replaced],
        withdrawn_files=[source.path for source in withdrawn],
        open_rows={epoch: rows for epoch, rows in state.rows_by_open_epoch.items() if epoch > until},
        held=state.gaps.after(until).why_held(now.timestamp()),
        clamp_effects=effects,
    )


def _require_seen(state: State, until: int) -> None:
    """A list of files that came out empty must not close the epochs that they were for."""
    seen = state.turnout.keys() | state.gaps.since.keys()
    if unseen := [epoch for epoch in range(state.closed + 1, until + 1) if epoch not in seen]:
        raise InputError(f"No input was given, and epoch {unseen[0]} has no rows. Name the event files, even old ones.")
