"""Epochs as event-time windows, and the global sum of each one's messages."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows, IntervalWindow, NonMergingWindowFn, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from ldpstream.protocol.messages import Tally
from ldpstream.schemas.epochs import Epochs
from ldpstream.transforms.hints import Collection, Transform


class SumTallies(beam.CombineFn):
    """Adds tallies of votes and of estimates. They are integers, so the order does not matter."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]

    def create_accumulator(self) -> list[Tally]:
        return []

    def add_input(self, parts: list[Tally], tally: Tally) -> list[Tally]:
        parts.append(tally)
        return self.compact(parts) if len(parts) >= 64 else parts

    def merge_accumulators(self, accumulators: Iterable[list[Tally]]) -> list[Tally]:
        return self.compact([part for parts in accumulators for part in parts])

    def compact(self, parts: list[Tally]) -> list[Tally]:
        return [Tally.sum(parts)]

    def extract_output(self, parts: list[Tally]) -> Tally:
        return Tally.sum(parts)


class WindowByEpoch(Transform):
    """Puts elements that have an `epoch` into that epoch's window. A round counts as a second."""

    def __init__(self, epochs: Epochs) -> None:
        super().__init__()
        self._epochs = epochs

    def expand(self, elements: Collection) -> Any:
        windows = _EpochWindows(self._epochs)
        stamped = elements | "Stamp" >> beam.Map(lambda each: TimestampedValue(each, windows.of(each.epoch).start))
        return stamped | "Window" >> beam.WindowInto(windows)


class _EpochWindows(NonMergingWindowFn):
    """Like FixedWindows, but days and months of a calendar differ in length."""

    def __init__(self, epochs: Epochs) -> None:
        self._epochs, self._scale = epochs, 10**6 if epochs.rounds else 1

    def of(self, epoch: int) -> IntervalWindow:
        start, end = (Timestamp(micros=edge * self._scale) for edge in self._epochs.edges[epoch - 1 : epoch + 1])
        return IntervalWindow(start, end)

    def assign(self, assign_context: Any) -> list[IntervalWindow]:
        return [self.of(bisect_right(self._epochs.edges, assign_context.timestamp.micros // self._scale))]

    def get_window_coder(self) -> beam.coders.Coder:
        return beam.coders.coders.IntervalWindowCoder()


class TallyEpochs(Transform):
    """Shards' tallies → one tally for each epoch that has any, back in the global window."""

    def __init__(self, epochs: Epochs) -> None:
        super().__init__()
        self._epochs = epochs

    def expand(self, tallies: Collection) -> Any:
        return (
            tallies
            | WindowByEpoch(self._epochs)
            | "Sum" >> beam.CombineGlobally(SumTallies()).without_defaults()
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
        )
