"""The whole protocol as one transform."""

import atexit
import logging
import os
import secrets
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from ldpstream.protocol.center import Center
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.noise import KEY_BYTES
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.schedule.decisions import Decisions
from ldpstream.protocol.schedule.schedulers import scheduler_for
from ldpstream.protocol.statistics.frequency import Frequency
from ldpstream.protocol.statistics.mean import Average
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.readers.checks.findings import Findings
from ldpstream.readers.counters import LATE
from ldpstream.readers.sums.buckets import by_shard
from ldpstream.readers.sums.by_epoch import rows_by_epoch
from ldpstream.readers.sums.cell_counts import CellCounts
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.readers.sums.tables import through
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.epochs import duration_flag
from ldpstream.schemas.records import Estimate, to_estimates
from ldpstream.schemas.study import Study
from ldpstream.schemas.study_file import as_study
from ldpstream.storage.closing import ClosingAttempt
from ldpstream.storage.keys import KEY_FILE_RULE, GivenKey, NoiseKey
from ldpstream.storage.state.completeness import last_reached
from ldpstream.storage.state.identity import Identity
from ldpstream.storage.state.state import State
from ldpstream.storage.steps import skip_earlier_steps
from ldpstream.storage.tables.shard_users import ShardUsers
from ldpstream.storage.tables.shards import check_shards, shards_for
from ldpstream.transforms.bounded.close import (
    MOST_SHARDS_FOR_ONE_WORKER,
    MOST_STAGES,
    AllAnswers,
    AnswerEpochs,
    FindDecisions,
)
from ldpstream.transforms.bounded.resume import ResumeFolder
from ldpstream.transforms.closing.requests import ShardRequest
from ldpstream.transforms.files.beam_files import fetch_key, given_key, locate
from ldpstream.transforms.job import Collection, JobSettings, Keyed, Transform
from ldpstream.transforms.summarize import (
    COUNTS,
    REJECTED,
    BatchEvents,
    BatchStampedEvents,
    KeepRows,
    added_counts,
    summarize,
    summarize_into,
)
from ldpstream.transforms.unbounded.coordinator import FollowWatermark
from ldpstream.transforms.windows import WindowByEpoch

_FEWEST_JUDGED_IN_A_STREAM = 100
"""A stream's bundles may have one row, which alone need not show every column."""


class Track(Transform):
    """Events → an `Estimate` for each epoch, metric and segment, in that epoch's window.

    Events are dicts, named tuples, dataclasses, `beam.Row`s, or Arrow batches or tables, with the study's columns.

    With `out`, the study lives in that folder, as for `ldpstream run`, and each pipeline goes on from the last. It
    emits the epochs that it closes, once they are committed. Give each event once. Events may then be unbounded:
    stamp each with its own time (or its round, as seconds), and the watermark ends the epochs. A drain ends none,
    and leaves the open ones' rows in the folder.

    Without `out`, events must be bounded, and nothing is kept: each run is a new release that spends ε again, unless
    it has the same `key_file` and the same rows.

    Args:
        study: The study, or its file.
        out: The output folder, which every worker must reach. It is opened, or made, when the pipeline is built.
        allowed_lateness: How long an epoch stays open once the watermark has passed its end: a timedelta, a number
            of seconds (or of rounds), or text such as "10m".
        secret_file: A file of 32 random bytes that every worker can read, from which fresh noise is drawn. Without
            it, `out` holds its own; or a temporary one is made, which only workers on this machine can read.
        key_file: The same, but its noise repeats, and so do the results. Never let one key meet other values for
            an epoch, whether from other rows or from other settings under [input]: that reveals true values.
        until: The last epoch to estimate. The default is the study's last; but for bounded events with `out`, it is
            the last that they show to be complete, and with neither `out` nor an end, the last that they reach.
        shards: How many groups users are processed in. It changes no result. With up to 16, the center's decisions
            are looked for by one worker, so give more for a replay of more than a gigabyte of sums.
        keep_reports: With `out`, also publish every randomized message: with its user's id, unless there are segments.
        rejected: Applied to the unusable rows, as dicts of `reason` and `row`. They are not private.
        late: The same, for rows whose epoch was already closed. With `out`, rows that no transform is given for are
            kept in `private/rejected/`.
    """

    _TRACKS: type = Statistic

    def __init__(
        self,
        study: Study | str | os.PathLike[str],
        *,
        out: str | os.PathLike[str] | None = None,
        allowed_lateness: timedelta | float | str = 0,
        secret_file: str | os.PathLike[str] | None = None,
        key_file: str | os.PathLike[str] | None = None,
        until: int | None = None,
        shards: int | None = None,
        keep_reports: bool = False,
        rejected: Transform | None = None,
        late: Transform | None = None,
    ) -> None:
        super().__init__()
        study = as_study(study)
        if others := self._kinds_not_tracked(study):
            fitting = next(each for each in (TrackMean, TrackFrequencies, Track) if not each._kinds_not_tracked(study))
            raise InputError(f'A study with kind = "{min(others)}" needs {fitting.__name__}.')
        if keep_reports and out is None:
            raise InputError("keep_reports needs a folder to keep them in. Give out=DIR.")
        self._study, self._plan, self._key = study, study.plan(), given_key(key_file, secret_file)
        self._until = None if until is None else study.epochs.checked(until, "until")
        self._last = self._until or study.epochs.last
        self._shards = None if shards is None else check_shards(shards)
        self._lateness, self._outputs = _lateness(allowed_lateness), {REJECTED: rejected, LATE: late}
        self._job = None if out is None else JobSettings(study, locate(out), keep_reports, self._shards)
        if out is None:  # so that a study which no graph can hold is refused at once
            self._find_decisions(self._plan, 0, 0, self._shards or self._expected_shards())
        for warning in self._plan.warnings:
            warnings.warn(warning, stacklevel=2)
        if key_file:
            warnings.warn(KEY_FILE_RULE, stacklevel=2)

    def expand(self, events: Collection) -> Any:
        if self._job is None and not events.is_bounded:
            raise InputError(f"{type(self).__name__} needs a folder to keep an unbounded study in. Give out=DIR.")
        study = self._study
        batch = BatchEvents(study) if events.is_bounded else BatchStampedEvents(study, _FEWEST_JUDGED_IN_A_STREAM)
        if not (events.is_bounded and events.windowing.is_default()):  # it would take longer than all else
            events |= "Unwindow" >> beam.WindowInto(GlobalWindows())
        tables = events | "Batch" >> beam.ParDo(batch)
        if self._job is None:
            estimates = self._in_memory(tables)
        else:
            job, state = self._opened(self._job)
            estimates = self._resumed(tables, job, state) if events.is_bounded else self._followed(tables, job, state)
        return estimates | WindowByEpoch(self._study.epochs)

    @classmethod
    def _kinds_not_tracked(cls, study: Study) -> list[str]:
        return [each.statistic.kind for each in study.all_metrics if not isinstance(each.statistic, cls._TRACKS)]

    def _in_memory(self, tables: Collection) -> Any:
        """With no folder: the users are shuffled to their shards, and the centers start from nothing."""
        key, plan, last = self._key or GivenKey(_temporary_key(), repeats_noise=False), self._plan, self._last
        identity = Identity.new(self._study, repeats_noise=key.repeats_noise)
        study = self._study.with_canonical_ids(identity.is_canonical)
        shards = self._shards or self._expected_shards()
        summarized = beam.FlatMap(summarize, Summarizer(study))
        summaries = tables | "Summarize" >> summarized.with_outputs(REJECTED, COUNTS, main="sums")
        self._pass_on({REJECTED: summaries[REJECTED]})
        users = (
            summaries.sums
            | "Until" >> beam.Map(through, last)
            | "Split" >> beam.FlatMap(by_shard, shards).with_output_types(Keyed)
            | "Group" >> beam.GroupByKey()
            | "Load" >> beam.Map(_loaded, plan).with_output_types(Keyed)
        )
        noise_key = NoiseKey.for_closing(key.place, study.noise_label, repeats_noise=key.repeats_noise)
        known = (Decisions.none_yet(own.bulletin, own.snapshot()) for own in map(scheduler_for, plan.per_metric))
        first = ShardRequest(plan, ClosingAttempt.begun(plan, noise_key, shards, range(1, last + 1), known))
        request = tables.pipeline | "Start" >> beam.Create([first], reshuffle=False)
        if not (self._until or study.epochs.count):
            turnouts = beam.pvalue.AsList(users | "Turnout" >> beam.MapTuple(_turnout))
            request = request | "Last epoch" >> beam.Map(_through_last_rows, turnouts, study)
        counts = summaries[COUNTS] | "Counts" >> beam.CombineGlobally(added_counts)
        request = request | "Check epochs" >> beam.Map(_checked, beam.pvalue.AsSingleton(counts), study)
        decided = (request, users) | self._find_decisions(plan, 0, 0, shards) | "Check" >> beam.Map(_require_decided)
        return (decided, users) | AnswerEpochs(study.epochs) | "Center" >> beam.FlatMap(_estimates, plan, study)

    def _opened(self, job: JobSettings) -> tuple[JobSettings, State]:
        with job.folder.opened(self._plan, self._key, fetch_key) as opened:
            state = job.folder.commit(opened)
            skip_earlier_steps(job.folder, state.runs)
        return replace(job, study=job.study.with_canonical_ids(state.identity.is_canonical)), state

    def _resumed(self, tables: Collection, job: JobSettings, state: State) -> Any:
        """Bounded events into a folder. A reserve has a decision every few epochs, so it is staged only on request."""
        shards = self._shards or (1 if state.plan.has_reserve else self._expected_shards())
        find_decisions = self._find_decisions(state.plan, state.standing[0].updates, state.closed, shards)
        summarizer, store = Summarizer(job.study, timedelta()), job.folder.store_for(state.runs)
        summarized = beam.FlatMap(summarize_into, summarizer, store, state.frozen_through)
        records = tables | "Summarize" >> summarized.with_outputs(REJECTED, LATE, main="records")
        self._pass_on({tag: records[tag] for tag in self._outputs}, job)
        return records.records | ResumeFolder(job, state.runs, self._until, find_decisions)

    def _followed(self, tables: Collection, job: JobSettings, state: State) -> Any:
        """Unbounded events into a folder. These shards only gather rows: each closing chooses its own by its size."""
        shards = job.shards or shards_for(2 * (job.study.users or 0), job.study.users or 0)
        estimates, rejected, late = tables | FollowWatermark(job, shards, state.closed, self._lateness, self._last)
        self._pass_on({REJECTED: rejected, LATE: late}, job)
        return estimates

    def _pass_on(self, rows: dict[str, Collection], job: JobSettings | None = None) -> None:
        """Give rows that were set aside to the user's transforms, or else keep them in the folder."""
        for tag, collection in rows.items():
            if (transform := self._outputs[tag]) is not None:
                _ = collection | tag.capitalize() >> transform
            elif job:
                _ = collection | f"Keep {tag}" >> beam.ParDo(KeepRows(job))

    def _expected_shards(self) -> int:
        """Return the number of shards for a replay of the whole study, going by its `users`."""
        users = self._study.users or 0
        return shards_for(users * min(self._last, self._plan.horizon), users)

    def _find_decisions(self, plan: Plan, updates: int, closed: int, shards: int) -> FindDecisions:
        """Return the search for the decisions after some epochs and updates, for users in about this many shards."""
        if shards <= MOST_SHARDS_FOR_ONE_WORKER:
            return FindDecisions(self._study.epochs, stages=None)
        stages = plan.most_decisions(updates, self._last - closed)
        # A reserve seldom needs all the decisions that it may, and a study's first update is no reason to refuse it.
        if not plan.has_reserve and plan.most_decisions(max(1, updates), self._last - closed) > MOST_STAGES:
            raise InputError(
                f"This study may need {stages} updates, and one Beam graph holds {MOST_STAGES}. "
                "Use `ldpstream run`, which loops over several jobs."
            )
        return FindDecisions(self._study.epochs, min(stages, MOST_STAGES))


class TrackMean(Track):
    __doc__ = f"Tracks a rate or a mean. {Track.__doc__}"
    _TRACKS = Average


class TrackFrequencies(Track):
    __doc__ = f"Tracks the most frequent items, which are in each estimate's `top`. {Track.__doc__}"
    _TRACKS = Frequency


def _lateness(given: timedelta | float | str) -> timedelta:
    if isinstance(given, str):
        return duration_flag(given, "allowed_lateness")
    seconds = given.total_seconds() if isinstance(given, timedelta) else float(given)
    if not 0 <= seconds <= 1e9:
        raise InputError(f"allowed_lateness should be from 0 to 10^9 seconds, not {given}.")
    return timedelta(seconds=seconds)


def _loaded(keyed: tuple[int, Iterable[pa.Table]], plan: Plan) -> tuple[int, ShardUsers]:
    shard, summaries = keyed
    return shard, ShardUsers.of(summaries, plan)


def _turnout(_: int, users: ShardUsers) -> dict[int, int]:
    return rows_by_epoch(users.summary_epochs)


def _through_last_rows(request: ShardRequest, turnouts: list[dict[int, int]], study: Study) -> ShardRequest:
    last = last_reached(study.epochs, sum(map(Counter, turnouts), Counter[int]()), datetime.now(UTC))
    return replace(request, attempt=replace(request.attempt, until=last))


def _checked(request: ShardRequest, counts: tuple[Turnout, CellCounts], study: Study) -> ShardRequest:
    users, cells = counts
    findings = Findings.of(study, 0, users, users.counts, cells)
    findings.require_none_through(request.attempt.until)
    for warning in findings.in_words():
        logging.getLogger(__name__).warning("%s", warning)
    return request


def _require_decided(request: ShardRequest) -> ShardRequest:
    if not request.attempt.is_decided:
        raise InputError(
            f"One Beam graph holds {MOST_STAGES} decisions, which reach epoch {request.attempt.settled}. "
            "Give out=DIR to go on from there, or use `ldpstream run`, which loops over several jobs."
        )
    return request


def _estimates(answers: AllAnswers, plan: Plan, study: Study) -> list[Estimate]:
    metrics = zip(plan.per_metric, study.all_metrics, strict=True)
    centers = [Center(own, metric.statistic, study.false_changes) for own, metric in metrics]
    records = answers.attempt.records(answers.tallies, plan)
    return to_estimates(study, [centers[record.tally.metric].close(record) for record in records])


def _temporary_key() -> str:
    handle, path = tempfile.mkstemp(prefix="ldpstream-", suffix=".key")
    with os.fdopen(handle, "wb") as file:
        file.write(secrets.token_bytes(KEY_BYTES))
    atexit.register(os.unlink, path)
    return path
