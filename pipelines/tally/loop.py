"""Runs `tally` until the study's last epoch is closed."""

import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.devices.collector.exchanges import check_timing, exchange_for
from ldpstream.devices.collector.interface import Timeline
from ldpstream.pipelines.sources.kafka import Topic
from ldpstream.pipelines.tally.counter import KafkaReportCounter, unread_after
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.schemas.records import Estimate
from ldpstream.schemas.study import Study
from ldpstream.storage.folder import Folder
from ldpstream.transforms.files.beam_files import durable_files

_PAUSE = 0.05
_SILENT_HEARTBEATS = 8
"""The operator is told after this many heartbeats in which the topic has not grown."""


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
    """Return when the study's last epoch is closed. `closed` is given new rows, and `troubled` each passing fault."""
    check_timing(study, phase, grace)
    try:
        topic.partitions()
    except Unreachable as error:
        raise InputError(str(error)) from None
    folder = Folder(durable_files(out), out, study)
    with folder.opened(study.plan(), None, None) as state:
        exchange = exchange_for(study, state.plan, phase, grace)
        counter = KafkaReportCounter(exchange, topic, folder.store_for, options, keep_reports)
        timeline = exchange.timeline(folder, state, counter, lambda: clock() - exchange.tally_lag)
        advance = (
            _WhileForwarded(timeline, topic, exchange.heartbeat).advance if exchange.heartbeat else timeline.advance
        )
        while not timeline.is_done:
            before = timeline.state.closed
            try:
                advance()
            except Unreachable as error:
                troubled(str(error))
            closed(folder.estimates_after(before, timeline.state))
            time.sleep(_PAUSE)


class _WhileForwarded:
    """Advances a timeline only while the topic grows, as it does at each heartbeat of a collector that is up.

    So the time in which no collector can take reports is downtime, and does not count towards any epoch's grace.
    """

    def __init__(self, timeline: Timeline[Any], topic: Topic, heartbeat: float) -> None:
        self._timeline, self._topic, self._heartbeat = timeline, topic, heartbeat
        self._ends: object = None
        self._asked_at = self._grew_at = 0.0

    def advance(self) -> None:
        if abs((now := self._timeline.clock()) - self._asked_at) < self._heartbeat / 2:
            return
        self._asked_at, unread = now, unread_after(self._timeline.state.cursors, self._topic)
        if (ends := [(each.topic_id, each.end) for each in unread.values()]) != self._ends:
            self._timeline.advance()
            self._ends, self._grew_at = ends, self._timeline.clock()
        elif now - self._grew_at > _SILENT_HEARTBEATS * self._heartbeat:
            raise Unreachable(f"No collector is forwarding to {self._topic.name}.")
