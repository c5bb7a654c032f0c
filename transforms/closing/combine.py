"""The global combine: it adds up all shards' tallies, for GlobalUpdate and for the estimates."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from ldpstream.protocol.messages import Tally
from ldpstream.schemas.epochs import Epochs
from ldpstream.transforms.closing.requests import ShardResult
from ldpstream.transforms.job import Collection, Transform
from ldpstream.transforms.windows import WindowByEpoch

_Parts: TypeAlias = dict[tuple[int, int], list[Tally]]
"""Tallies that have yet to be added, by epoch and metric. Adding many at once is quicker than one at a time."""
_MOST_PARTS = 64
_MOST_WINDOWS = 512
"""In Beam's in-process engine, the time of a combine grows with the square of its windows."""


class SumTallies(beam.CombineFn):
    """Shards' tallies → one for each epoch and metric. They are integers, so the order of adding does not matter."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]

    def create_accumulator(self) -> _Parts:
        return {}

    def add_input(self, by_epoch: _Parts, tally: Tally) -> _Parts:
        parts = by_epoch.setdefault((tally.epoch, tally.metric), [])
        parts.append(tally)
        if len(parts) >= _MOST_PARTS:
            parts[:] = [Tally.sum(parts)]
        return by_epoch

    def merge_accumulators(self, accumulators: Iterable[_Parts]) -> _Parts:
        merged: _Parts = {}
        for tally in (tally for by_epoch in accumulators for parts in by_epoch.values() for tally in parts):
            self.add_input(merged, tally)
        return merged

    def compact(self, by_epoch: _Parts) -> _Parts:
        return {epoch: [Tally.sum(parts)] for epoch, parts in by_epoch.items()}

    def extract_output(self, by_epoch: _Parts) -> list[Tally]:
        return [Tally.sum(by_epoch[epoch]) for epoch in sorted(by_epoch)]


def summed(results: Iterable[ShardResult]) -> list[Tally]:
    """Return the combine's output, where all the shards' results are already in one place."""
    combine = SumTallies()
    tallies = (tally for result in results for tally in result.tallies)
    return combine.extract_output(reduce(combine.add_input, tallies, combine.create_accumulator()))


class SumByEpoch(Transform):
    """Bounded ShardResults → all users' tally for each epoch and metric, each combined in its epoch's window."""

    def __init__(self, epochs: Epochs) -> None:
        super().__init__()
        self._epochs = epochs

    def expand(self, results: Collection) -> Any:
        return (
            results
            | "By window" >> beam.FlatMap(_by_window)
            | WindowByEpoch(self._epochs)
            | "Tallies" >> beam.FlatMap(lambda window: window.tallies)
            | "Sum" >> beam.CombineGlobally(SumTallies()).without_defaults()
            | "Each" >> beam.FlatMap(iter)
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
        )


@dataclass(frozen=True)
class _WindowTallies:
    """A shard's tallies for the window of one epoch. In a long closing, the next few epochs share that window."""

    epoch: int
    tallies: list[Tally]


def _by_window(result: ShardResult) -> Iterator[_WindowTallies]:
    sharing = max(1, math.ceil((result.attempt.until - result.attempt.closed) / _MOST_WINDOWS))
    for first, tallies in groupby(result.tallies, lambda tally: tally.epoch - (tally.epoch - 1) % sharing):
        yield _WindowTallies(first, list(tallies))
