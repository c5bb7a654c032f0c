"""The whole protocol as one transform."""

import atexit
import os
import secrets
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from ldpstream.protocol.center.center import Center, conclude
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Tally
from ldpstream.protocol.noise import KEY_BYTES
from ldpstream.protocol.plan import Plan
from ldpstream.readers.summaries import through
from ldpstream.schemas.records import Estimate, to_estimate
from ldpstream.schemas.study import Study
from ldpstream.storage.keys import GivenKey, NoiseKey
from ldpstream.storage.state.identity import Identity
from ldpstream.storage.tables.shards import check_shards, shards_for
from ldpstream.transforms.beam_files import given_key
from ldpstream.transforms.hints import Collection, Transform
from ldpstream.transforms.shards import ShardUsers
from ldpstream.transforms.stages import MOST_STAGES, AnswerEpochs, FindUpdates, Job, Schedule
from ldpstream.transforms.summarize import REJECTED, SummarizeEvents
from ldpstream.transforms.tallies import WindowByEpoch


class _Track(Transform):
    """Bounded events → an `Estimate` for each epoch, in that epoch's window.

    Events are dicts, named tuples, dataclasses, `beam.Row`s, or Arrow batches or tables, with the
    study's columns. The transform keeps no state between pipelines: each run is a new release that
    spends ε again, unless it has the same `key_file` and the same rows. `ldpstream run` is the one that resumes.

    Args:
        study: The study.
        secret_file: A file of 32 random bytes that every worker can read. Each transform that is built draws
            fresh noise from it. Without it, a temporary one is made, which only workers on this machine can read.
        key_file: The same, but its noise repeats, and so do the results. Never let one key meet other values for
            an epoch, whether from other rows or from other settings under [input]: that reveals true values.
        until: The last epoch to estimate. The default is the study's last.
        shards: How many groups users are processed in. It changes no result.
        rejected: Applied to the unusable rows, as dicts of `reason` and `row`. They are not private.
    """

    _KINDS: tuple[str, ...]

    def __init__(
        self,
        study: Study,
        *,
        secret_file: str | os.PathLike[str] | None = None,
        key_file: str | os.PathLike[str] | None = None,
        until: int | None = None,
        shards: int | None = None,
        rejected: Transform | None = None,
    ) -> None:
        super().__init__()
        if study.statistic.kind not in self._KINDS:
            other = TrackMean if study.statistic.kind in TrackMean._KINDS else TrackFrequencies
            raise InputError(f'A study with kind = "{study.statistic.kind}" needs {other.__name__}.')
        key = given_key(key_file, secret_file) or GivenKey(_temporary_key(), repeats_noise=False)
        self._study = study.with_canonical_ids(Identity.new(study.input, repeats_noise=key.repeats_noise).is_canonical)
        self._until = study.epochs.count if until is None else study.epochs.checked(until, "until")
        self._rejected = rejected
        plan = study.plan()
        self._stages = min(plan.updates, self._until)
        if self._stages > MOST_STAGES:
            raise InputError(
                f"This study may need {self._stages} updates, and one Beam graph holds {MOST_STAGES}. "
                "Use `ldpstream run`, which loops over several jobs."
            )
        for warning in plan.warnings:
            warnings.warn(warning, stacklevel=2)
        shards = shards_for(study.users * self._until, study.users) if shards is None else check_shards(shards)
        self._job = Job(plan, study.epochs, NoiseKey.for_closing(key.place, repeats_noise=key.repeats_noise), shards)

    def expand(self, events: Collection) -> Any:
        if not events.is_bounded:
            raise InputError(f"{type(self).__name__} needs a bounded PCollection.")
        study, job, until = self._study, self._job, self._until
        summaries = (
            events
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
            | "Summarize" >> beam.ParDo(SummarizeEvents(study)).with_outputs(REJECTED, main="usable")
        )
        if self._rejected is not None:
            _ = summaries[REJECTED] | "Rejected" >> self._rejected
        shards = summaries.usable | "Until" >> beam.Map(through, until) | ShardUsers(job.plan, job.shards)
        schedule = shards | FindUpdates(job, Schedule(), self._stages)
        tallies = ((shards, schedule) | AnswerEpochs(job))["tallies"]
        return (
            schedule
            | "Center" >> beam.FlatMap(_estimates, beam.pvalue.AsList(tallies), study, job.plan, until)
            | WindowByEpoch(study.epochs)
        )


class TrackMean(_Track):
    __doc__ = f"Tracks a rate or a mean. {_Track.__doc__}"
    _KINDS = ("rate", "mean")


class TrackFrequencies(_Track):
    __doc__ = f"Tracks the most frequent items, which are in each estimate's `top`. {_Track.__doc__}"
    _KINDS = ("frequency",)


def _estimates(schedule: Schedule, tallies: list[Tally], study: Study, plan: Plan, until: int) -> Iterator[Estimate]:
    for reading in conclude(Center(plan, study.statistic.dictionary), tallies, schedule.updates, until):
        yield to_estimate(study, reading)


def _temporary_key() -> str:
    handle, path = tempfile.mkstemp(prefix="ldpstream-", suffix=".key")
    with os.fdopen(handle, "wb") as file:
        file.write(secrets.token_bytes(KEY_BYTES))
    atexit.register(os.unlink, path)
    return path
