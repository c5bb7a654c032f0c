"""A barrier for unbounded jobs that needs no watermark: each part says how many to wait for."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from ldpstream.transforms.hints import Collection, Keyed, Transform


class Part(NamedTuple):
    """One of the `expected` things that a key waits for in a round."""

    key: int
    round: float
    expected: int
    content: Any


class Gather(Transform):
    """Parts → (key, round, contents), once a key has all of a round. A later round displaces an earlier."""

    def expand(self, parts: Collection) -> Any:
        keyed = parts | "Key" >> beam.Map(lambda part: (part.key, tuple(part[1:]))).with_output_types(Keyed)
        return keyed | "Wait" >> beam.ParDo(_Wait())


class _Wait(beam.DoFn):
    PROGRESS = ReadModifyWriteStateSpec("progress", beam.coders.PickleCoder())
    CONTENTS = BagStateSpec("contents", beam.coders.PickleCoder())

    def __init__(self) -> None:
        pass

    def process(
        self,
        element: tuple[int, Any],
        progress: Any = beam.DoFn.StateParam(PROGRESS),  # noqa: B008
        contents: Any = beam.DoFn.StateParam(CONTENTS),  # noqa: B008
    ) -> Iterator[Any]:
        key, (this_round, expected, content) = element
        latest, arrived = progress.read() or (this_round, 0)
        if this_round < latest:
            return
        if this_round > latest:
            contents.clear()
            arrived = 0
        progress.write((this_round, arrived + 1))
        if arrived + 1 < expected:
            contents.add(content)
        else:
            yield key, this_round, [*contents.read(), content]
            contents.clear()
