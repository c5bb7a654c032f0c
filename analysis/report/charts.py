"""The geometry of line charts. Drawings stretch to any width, and their labels stay HTML, so they stay legible."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

SIZE = 1000
Series = Sequence[float | None]


@dataclass(frozen=True)
class Frame:
    """Maps epochs and values into a square of SIZE. An epoch is a step of equal width."""

    epochs: int
    ticks: list[float]

    @classmethod
    def around(cls, epochs: int, *series: Series) -> "Frame":
        """Return a frame with round ticks that holds all the values."""
        values = [value for each in series for value in each if value is not None] or [0, 1]
        low, high = min(values), max(values)
        rough = (high - low or abs(high) or 1) / 4
        step = min(s for s in (m * 10.0 ** math.floor(math.log10(rough)) for m in (1, 2, 5, 10)) if s >= rough)
        first = math.floor(low / step + 1e-9)
        return cls(max(1, epochs), [n * step for n in range(first, max(first + 1, math.ceil(high / step - 1e-9)) + 1)])

    def x(self, epochs_passed: float) -> float:
        """Return the position after this many epochs."""
        return round(SIZE * epochs_passed / self.epochs, 2)

    def y(self, value: float) -> float:
        """Return the position of a value, from the top."""
        return round(SIZE * (self.ticks[-1] - value) / (self.ticks[-1] - self.ticks[0]), 1)

    def line(self, series: Series) -> str:
        """Return an SVG path, with gaps where there is no value."""
        return "".join("M" + "L".join(self._points(run, series)) for run in _runs(series))

    def band(self, low: Series, high: Series) -> str:
        """Return an SVG path around the space between two series."""
        return "".join(
            "M" + "L".join(self._points(run, high) + self._points(run, low)[::-1]) + "Z" for run in _runs(low)
        )

    def _points(self, run: list[int], series: Series) -> list[str]:
        return [f"{self.x(place + edge):g} {self.y(series[place] or 0):g}" for place in run for edge in (0, 1)]


def _runs(series: Series) -> Iterator[list[int]]:
    for is_gap, places in groupby(range(len(series)), key=lambda place: series[place] is None):
        if not is_gap:
            yield list(places)
