"""The loop on any unbounded Beam source, whose watermark ends the epochs."""

from datetime import timedelta
from typing import Any

import apache_beam as beam

from ldpstream.readers.counters import LATE
from ldpstream.transforms.hints import Collection, Keyed, Transform
from ldpstream.transforms.job import Job
from ldpstream.transforms.summarize import REJECTED
from ldpstream.transforms.unbounded.coordinator import ESTIMATES, Coordinate
from ldpstream.transforms.unbounded.epoch_windows import HoldOpenEpochs
from ldpstream.transforms.unbounded.loop import CloseEpochs
from ldpstream.transforms.unbounded.routing import SplitByShard, shard_starts


class FollowWatermark(Transform):
    """Tables of events → (estimates, rejected rows, late rows)."""

    def __init__(self, job: Job, closed_before: int, lateness: timedelta, until: int) -> None:
        super().__init__()
        self._job, self._closed_before, self._lateness, self._until = job, closed_before, lateness, until

    def expand(self, tables: Collection) -> Any:
        job = self._job
        assert job.shards is not None
        rows = tables | "By shard" >> beam.ParDo(SplitByShard(job.study, job.shards, self._lateness))
        windows = beam.ParDo(HoldOpenEpochs(job, self._lateness, self._until))
        held = (
            (rows, shard_starts(tables.pipeline, job.shards))
            | "Address" >> beam.Flatten()
            | "Keyed" >> beam.Map(lambda pair: pair).with_output_types(Keyed)
            | "Epoch windows" >> windows.with_outputs(REJECTED, LATE, main="handovers")
        )
        coordinated = (
            held.handovers
            | "One key" >> beam.Map(lambda handover: (0, handover)).with_output_types(Keyed)
            | "Coordinate" >> beam.ParDo(Coordinate(job, self._closed_before)).with_outputs(ESTIMATES, main="closings")
        )
        _ = coordinated.closings | CloseEpochs(job)
        return coordinated[ESTIMATES], held[REJECTED], held[LATE]
