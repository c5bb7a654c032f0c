"""Brings the parts of one step of the loop back together, by counting them, and not by a watermark.

The loop goes round many times while the watermark stands still. And in BundleBasedDirectRunner timers hold no
watermark, so a combine that waited for one would lose their output. The parts wait in a bag, and not in combining
state, because DirectRunner will not use Prism for a pipeline that has that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from ldpstream.transforms.job import Collection, Keyed, Transform
from ldpstream.transforms.keyed_state import bag_state, value_state


@dataclass(frozen=True)
class StepPart:
    """One of the `expected` things that a step waits for."""

    content: Any
    step: int
    number: int = 0
    expected: int = 1
    key: int = 0
    """Parts with different keys are waited for apart, and on any worker."""
    attempt: Any = None
    """After a restore, a step may be started twice. Only the parts that have the same attempt as its first count."""


class CollectParts(Transform):
    """StepParts → a list of their contents, once a key has all of a step. A later step displaces an earlier."""

    def expand(self, parts: Collection) -> Any:
        keyed = parts | "Key" >> beam.Map(lambda part: (part.key, part)).with_output_types(Keyed)
        return keyed | "Wait" >> beam.ParDo(_WaitForParts())


class _WaitForParts(beam.DoFn):
    ARRIVED = value_state("arrived")
    CONTENTS = bag_state("contents")

    def __init__(self) -> None:
        pass  # Beam's own is not annotated

    def process(
        self, element: tuple[int, StepPart], arrived: Any = ARRIVED, contents: Any = CONTENTS
    ) -> Iterator[list[Any]]:
        part = element[1]
        step, attempt, numbers = arrived.read() or (-1, None, frozenset())
        if part.step > step:
            contents.clear()
            step, attempt, numbers = part.step, part.attempt, frozenset()
        if (part.step, part.attempt) != (step, attempt) or part.number in numbers:
            return
        arrived.write((step, attempt, numbers | {part.number}))
        if len(numbers) + 1 < part.expected:
            contents.add(part.content)
        else:
            yield [*contents.read(), part.content]
            contents.clear()
