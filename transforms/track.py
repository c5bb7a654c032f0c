"""The whole protocol as one transform."""

import atexit
import os
import secrets
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from ldpstream.protocol.center.bulletins import decisions_left
from ldpstream.protocol.center.center import centers_for, conclude_all
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Tally
from ldpstream.protocol.noise import KEY_BYTES
from ldpstream.protocol.plan import Plan
from ldpstream.readers.counters import LATE
from ldpstream.readers.sums.by_epoch import rows_by_epoch
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.readers.sums.tables import through
from ldpstream.schemas.epochs import duration_flag
from ldpstream.schemas.records import Estimate, to_estimates
from ldpstream.schemas.study import Study
from ldpstream.schemas.study_file import as_study
from ldpstream.storage.closing import Closing, Search
from ldpstream.storage.keys import GivenKey, NoiseKey
from ldpstream.storage.last_step import abandon_step
from ldpstream.storage.state.completeness import last_reached
from ldpstream.storage.state.identity import Identity
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.shards import Shards, check_shards, shards_for
from ldpstream.transforms.beam_files import fetch_key, given_key, locate
from ldpstream.transforms.bounded.resume import ResumeFolder
from ldpstream.transforms.bounded.search import MOST_SHARDS_HELD, FindDecisionsAtOnce
from ldpstream.transforms.bounded.stages import MOST_STAGES, AnswerEpochs, FindDecisions
from ldpstream.transforms.hints import Collection, Transform
from ldpstream.transforms.job import Job
from ldpstream.transforms.shards import Order, ShardUsers
from ldpstream.transforms.summarize import REJECTED, BatchEvents, KeepRows, summarize, summarize_into
from ldpstream.transforms.unbounded.follow import FollowWatermark
from ldpstream.transforms.windows import WindowByEpoch

_FEWEST_JUDGED_IN_A_STREAM = 100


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
        shards: How many groups users are processed in. It changes no result. With up to 16, an adaptive study's
            decisions are looked for by one worker, so give more for a replay of more than a gigabyte of sums.
        keep_reports: With `out`, also publish every randomized message.
        rejected: Applied to the unusable rows, as dicts of `reason` and `row`. They are not private.
        late: The same, for rows whose epoch was already closed. With `out`, rows that no transform is given for are
            kept in `private/rejected/`.
    """

    _KINDS: tuple[str, ...] = ("rate", "mean", "frequency", "distribution")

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
        if not (kinds := {str(statistic.kind) for statistic in study.statistics}) <= set(self._KINDS):
            other = next(each for each in (TrackMean, TrackFrequencies, Track) if kinds <= set(each._KINDS))
            raise InputError(f'A study with kind = "{min(kinds - set(self._KINDS))}" needs {other.__name__}.')
        if keep_reports and out is None:
            raise InputError("keep_reports needs a folder to keep them in. Give out=DIR.")
        self._study, self._plan, self._key = study, study.plan(), given_key(key_file, secret_file)
        self._until = None if until is None else study.epochs.checked(until, "until")
        self._last = self._until or study.epochs.last
        self._shards = None if shards is None else check_shards(shards)
        self._lateness, self._outputs = _lateness(allowed_lateness), {REJECTED: rejected, LATE: late}
        self._job = None if out is None else Job(study, locate(out), keep_reports, self._shards)
        if out is None:
            self._search(self._plan, 0, 0, self._shards)
        for warning in self._plan.warnings:
            warnings.warn(warning, stacklevel=2)

    def expand(self, events: Collection) -> Any:
        if self._job is None and not events.is_bounded:
            raise InputError(f"{type(self).__name__} needs a folder to keep an unbounded study in. Give out=DIR.")
        batch = BatchEvents(self._study, 1 if events.is_bounded else _FEWEST_JUDGED_IN_A_STREAM)
        tables = events | "Unwindow" >> beam.WindowInto(GlobalWindows()) | "Batch" >> beam.ParDo(batch)
        if self._job is None:
            estimates = self._in_memory(tables)
        else:
            job, state = self._opened(self._job)
            estimates = self._resumed(tables, job, state) if events.is_bounded else self._followed(tables, job, state)
        return estimates | WindowByEpoch(self._study.epochs)

    def _in_memory(self, tables: Collection) -> Any:
        key, plan, last = self._key or GivenKey(_temporary_key(), repeats_noise=False), self._plan, self._last
        identity = Identity.new(self._study, repeats_noise=key.repeats_noise)
        study = self._study.with_canonical_ids(identity.is_canonical)
        shards = self._shards or shards_for((study.users or 0) * min(last, plan.horizon), study.users or 0)
        summaries = tables | "Summarize" >> beam.FlatMap(summarize, Summarizer(study)).with_outputs(
            REJECTED, main="sums"
        )
        self._pass_on({REJECTED: summaries[REJECTED]})
        users = summaries.sums | "Until" >> beam.Map(through, last) | ShardUsers(plan, shards)
        closing = Closing(
            NoiseKey.for_closing(key.place, study.noise_label, repeats_noise=key.repeats_noise),
            shards,
            0,
            last,
            (Search(),) * len(plan.per_metric),
        )
        first = tables.pipeline | "Start" >> beam.Create([Order(plan, closing)], reshuffle=False)
        if not (self._until or study.epochs.count):
            turnouts = beam.pvalue.AsList(users | "Turnout" >> beam.MapTuple(_turnout))
            first = first | "Last epoch" >> beam.Map(_through_last_rows, turnouts, study)
        found = (first, users) | self._search(plan, 0, 0, shards)
        order = found | "Check" >> beam.Map(_require_decided)
        tallies, _ = (order, users) | AnswerEpochs(study.epochs)
        return order | "Center" >> beam.FlatMap(_estimates, beam.pvalue.AsList(tallies), study)

    def _opened(self, job: Job) -> tuple[Job, State]:
        with job.folder.opened(self._plan, self._key, fetch_key) as opened:
            state = job.folder.commit(opened)
            abandon_step(job.folder, state.runs)
        return replace(job, study=job.study.with_canonical_ids(state.identity.is_canonical)), state

    def _resumed(self, tables: Collection, job: Job, state: State) -> Any:
        # With fixed roles, a study's first update needs no vote.
        search = self._search(state.plan, max(1, state.bulletin.updates), state.closed, self._shards)
        summarizer, store = Summarizer(job.study, timedelta()), job.folder.store_for(state.runs)
        summarized = beam.FlatMap(summarize_into, summarizer, store, state.frozen_through)
        records = tables | "Summarize" >> summarized.with_outputs(REJECTED, LATE, main="records")
        self._pass_on({tag: records[tag] for tag in self._outputs}, job)
        return records.records | ResumeFolder(job, state, self._until, search)

    def _followed(self, tables: Collection, job: Job, state: State) -> Any:
        job = replace(job, shards=job.shards or shards_for(2 * (job.study.users or 0), job.study.users or 0))
        estimates, rejected, late = tables | FollowWatermark(job, state.closed, self._lateness, self._last)
        self._pass_on({REJECTED: rejected, LATE: late}, job)
        return estimates

    def _pass_on(self, rows: dict[str, Collection], job: Job | None = None) -> None:
        for tag, collection in rows.items():
            if (transform := self._outputs[tag]) is not None:
                _ = collection | tag.capitalize() >> transform
            elif job:
                _ = collection | f"Keep {tag}" >> beam.ParDo(KeepRows(job))

    def _search(self, plan: Plan, updates: int, closed: int, shards: int | None) -> Transform:
        """An adaptive study seldom needs all the decisions that it may, so it is not refused beforehand."""
        if self._study.is_adaptive and (shards or 0) <= MOST_SHARDS_HELD:
            return FindDecisionsAtOnce()
        stages = decisions_left(plan, updates, self._last - closed)
        if stages > MOST_STAGES and not self._study.is_adaptive:
            raise InputError(
                f"This study may need {stages} updates, and one Beam graph holds {MOST_STAGES}. "
                "Use `ldpstream run`, which loops over several jobs."
            )
        return FindDecisions(plan, self._study.epochs, updates, min(stages, MOST_STAGES))


class TrackMean(Track):
    __doc__ = f"Tracks a rate or a mean. {Track.__doc__}"
    _KINDS = ("rate", "mean")


class TrackFrequencies(Track):
    __doc__ = f"Tracks the most frequent items, which are in each estimate's `top`. {Track.__doc__}"
    _KINDS = ("frequency",)


def _lateness(given: timedelta | float | str) -> timedelta:
    if isinstance(given, str):
        return duration_flag(given, "allowed_lateness")
    seconds = given.total_seconds() if isinstance(given, timedelta) else float(given)
    if not 0 <= seconds <= 1e9:
        raise InputError(f"allowed_lateness should be from 0 to 10^9 seconds, not {given}.")
    return timedelta(seconds=seconds)


def _turnout(_: int, shards: Shards) -> dict[int, int]:
    return rows_by_epoch(np.concatenate([shard.population.history.epochs for shard in shards]))


def _through_last_rows(order: Order, turnouts: list[dict[int, int]], study: Study) -> Order:
    last = last_reached(study.epochs, sum(map(Counter, turnouts), Counter[int]()), datetime.now(UTC))
    return replace(order, closing=replace(order.closing, until=last))


def _require_decided(order: Order) -> Order:
    if not order.closing.is_decided:
        raise InputError(
            f"One Beam graph holds {MOST_STAGES} decisions, which reach epoch {order.closing.settled}. "
            "Give out=DIR to go on from there, or use `ldpstream run`, which loops over several jobs."
        )
    return order


def _estimates(order: Order, tallies: list[Tally], study: Study) -> Iterator[Estimate]:
    centers = centers_for(order.plan, [statistic.dictionary for statistic in study.statistics])
    yield from to_estimates(study, conclude_all(centers, tallies, order.closing.decisions, order.closing.until))


def _temporary_key() -> str:
    handle, path = tempfile.mkstemp(prefix="ldpstream-", suffix=".key")
    with os.fdopen(handle, "wb") as file:
        file.write(secrets.token_bytes(KEY_BYTES))
    atexit.register(os.unlink, path)
    return path
