"""Epochs as event-time windows."""

from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, IntervalWindow, TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from ldpstream.schemas.epochs import Epochs
from ldpstream.transforms.job import Collection, Transform


class WindowByEpoch(Transform):
    """Puts elements that have an `epoch` into that epoch's window. A round counts as a second."""

    def __init__(self, epochs: Epochs) -> None:
        super().__init__()
        self._epochs = epochs

    def expand(self, elements: Collection) -> Any:
        epochs = self._epochs
        first = window_of(epochs, 1)
        length = first.end - first.start
        # Days and months of a calendar differ in length, but Flink cannot group by a WindowFn written in
        # Python. So the windowing is declared as fixed, and each element is then given its exact window.
        fixed = FixedWindows(length, offset=Timestamp(micros=first.start.micros % length.micros))
        return (
            elements
            | "Stamp" >> beam.Map(lambda each: TimestampedValue(each, window_of(epochs, each.epoch).start))
            | "Window" >> beam.WindowInto(fixed)
            | "Fit" >> beam.Map(_in_its_window, epochs)
        )


def window_of(epochs: Epochs, epoch: int) -> IntervalWindow:
    """Return an epoch's window."""
    scale = 10**6 if epochs.rounds else 1
    start, end = (Timestamp(micros=edge * scale) for edge in epochs.edges[epoch - 1 : epoch + 1])
    return IntervalWindow(start, end)


def _in_its_window(element: Any, epochs: Epochs) -> Any:
    window = window_of(epochs, element.epoch)
    return WindowedValue(element, window.start, (window,))
