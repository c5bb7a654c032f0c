"""Epochs as event-time windows, and the global sum of each one's messages."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from ldpstream.protocol.messages import Tally
from ldpstream.schemas.study import Epochs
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
        origin = _timestamp(self._epochs.start_of(1))
        length = _timestamp(self._epochs.start_of(2)) - origin

        def stamp(element: Any) -> TimestampedValue[Any]:
            return TimestampedValue(element, Timestamp(micros=origin.micros + (element.epoch - 1) * length.micros))

        windows = FixedWindows(length, offset=Timestamp(micros=origin.micros % length.micros))
        return elements | "Stamp" >> beam.Map(stamp) | "Window" >> beam.WindowInto(windows)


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


def _timestamp(start: datetime | int) -> Timestamp:
    return Timestamp.from_utc_datetime(start) if isinstance(start, datetime) else Timestamp(start)
