"""Epochs as event-time windows, and the global sum of each one's messages."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, GlobalWindows, IntervalWindow, TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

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
        epochs = self._epochs
        first = _window(epochs, 1)
        length = first.end - first.start
        # Days and months of a calendar differ in length, but Flink cannot group by a WindowFn written in
        # Python. So the windowing is declared as fixed, and each element is then given its exact window.
        fixed = FixedWindows(length, offset=Timestamp(micros=first.start.micros % length.micros))
        return (
            elements
            | "Stamp" >> beam.Map(lambda each: TimestampedValue(each, _window(epochs, each.epoch).start))
            | "Window" >> beam.WindowInto(fixed)
            | "Fit" >> beam.Map(_in_its_window, epochs)
        )


def _window(epochs: Epochs, epoch: int) -> IntervalWindow:
    scale = 10**6 if epochs.rounds else 1
    start, end = (Timestamp(micros=edge * scale) for edge in epochs.edges[epoch - 1 : epoch + 1])
    return IntervalWindow(start, end)


def _in_its_window(element: Any, epochs: Epochs) -> Any:
    window = _window(epochs, element.epoch)
    return WindowedValue(element, window.start, (window,))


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
