"""Spreads a cycle's work over keys, and brings it back together, with no watermark."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from ldpstream.transforms.hints import Collection, Keyed, Transform


@dataclass(frozen=True)
class Part:
    """One of the `expected` things that a key waits for in a step."""

    key: int
    step: int
    number: int
    expected: int
    content: Any


class Gather(Transform):
    """Parts → a list of their contents, once a key has all of a step. A later step displaces an earlier."""

    def expand(self, parts: Collection) -> Any:
        keyed = parts | "Key" >> beam.Map(lambda part: (part.key, part)).with_output_types(Keyed)
        return keyed | "Wait" >> beam.ParDo(_Wait())


class _Wait(beam.DoFn):
    ARRIVED = ReadModifyWriteStateSpec("arrived", beam.coders.PickleCoder())
    CONTENTS = BagStateSpec("contents", beam.coders.PickleCoder())

    def __init__(self) -> None:
        pass

    def process(
        self,
        element: tuple[int, Part],
        arrived: Any = beam.DoFn.StateParam(ARRIVED),  # noqa: B008
        contents: Any = beam.DoFn.StateParam(CONTENTS),  # noqa: B008
    ) -> Iterator[list[Any]]:
        part = element[1]
        step, numbers = arrived.read() or (part.step, frozenset())
        if part.step > step:
            contents.clear()
            step, numbers = part.step, frozenset()
        if part.step < step or part.number in numbers:
            return
        arrived.write((step, numbers | {part.number}))
        if len(numbers) + 1 < part.expected:
            contents.add(part.content)
        else:
            yield [*contents.read(), part.content]
            contents.clear()
