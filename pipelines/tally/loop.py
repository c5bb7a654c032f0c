"""Runs `tally` until the study's last epoch is closed."""

import time
from collections.abc import Callable, Sequence
from datetime import timedelta

from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.devices.collector.open_epochs import OpenEpochs, check_timing, heartbeat
from ldpstream.devices.collector.phases import Phases
from ldpstream.devices.collector.report_stores import SETTLING
from ldpstream.pipelines.sources.kafka_topic import Topic
from ldpstream.pipelines.tally.counters import KafkaReportCounter
from ldpstream.pipelines.tally.offsets import Offsets
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.schemas.records import Estimate
from ldpstream.schemas.study import Study
from ldpstream.storage.folder import Folder
from ldpstream.transforms.files.beam_files import durable_files

_PAUSE = 0.05
_SILENT_HEARTBEATS = 8


def run_tally(
    study: Study,
    topic: Topic,
    out: str,
    phase: timedelta | None,
    keep_reports: bool,
    options: PipelineOptions,
    closed: Callable[[Sequence[Estimate]], None],
    troubled: Callable[[str], None],
    clock: Callable[[], float] = time.time,
    grace: int | None = None,
) -> None:
    """Return when the study's last epoch is closed."""
    check_timing(study, phase, grace)
    try:
        topic.partitions()
    except Unreachable as error:
        raise InputError(str(error)) from None
    folder = Folder(durable_files(out), out, study)
    with folder.opened(study.plan(), None, None) as state:
        counter = KafkaReportCounter(topic, folder.store_for, options, keep_reports)
        steps: _PhaseSteps | _OpenEpochSteps
        if study.is_adaptive:
            steps = _OpenEpochSteps(
                OpenEpochs(study, folder, state, counter, grace, clock), topic, clock, heartbeat(study)
            )
        else:
            steps = _PhaseSteps(Phases(study, folder, state, counter, phase), clock)
        while not steps.is_done:
            before = steps.epochs.state.closed
            try:
                steps.take()
            except Unreachable as error:
                troubled(str(error))
            closed(folder.estimates_after(before, steps.epochs.state))
            time.sleep(_PAUSE)


class _PhaseSteps:
    """Counts a phase once its deadline has passed everywhere."""

    def __init__(self, phases: Phases, clock: Callable[[], float]) -> None:
        self.epochs, self._clock = phases, clock
        self._deadline: float | None = 0.0

    @property
    def is_done(self) -> bool:
        return self._deadline is None

    def take(self) -> None:
        if self._deadline is not None and self._deadline <= (now := self._clock() - SETTLING):
            self._deadline = self.epochs.advance(now).deadline


class _OpenEpochSteps:
    """Goes on only while the topic grows, which it does whenever a collector is up."""

    def __init__(self, epochs: OpenEpochs, topic: Topic, clock: Callable[[], float], beat: float) -> None:
        self.epochs, self._topic, self._clock, self._heartbeat = epochs, topic, clock, beat
        self.is_done = False
        self._offsets: Offsets | None = None
        self._asked_at = self._heard_at = 0.0

    def take(self) -> None:
        if abs((now := self._clock()) - self._asked_at) < self._heartbeat / 2:
            return
        self._asked_at, offsets = now, Offsets.after(self.epochs.state.cursors, self._topic)
        if self._offsets is None or offsets.ends != self._offsets.ends:
            self.is_done = self.epochs.advance().closed == self.epochs.state.plan.epochs
            self._offsets, self._heard_at = offsets, self._clock()
        elif now - self._heard_at > _SILENT_HEARTBEATS * self._heartbeat:
            raise Unreachable(f"No collector is forwarding to {self._topic.name}.")
