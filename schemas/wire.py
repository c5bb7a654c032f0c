"""The reports that devices send to a collector. docs/wire.md describes them."""

from typing import Annotated, Literal, NotRequired

from pydantic import FailFast, Field, TypeAdapter
from typing_extensions import TypedDict

from ldpstream.protocol.segments import LONGEST_SEGMENT

Count = Annotated[int, Field(strict=True, ge=0, lt=2**53)]
UserId = Annotated[str, Field(min_length=1, max_length=256)]


class Report(TypedDict):
    """One randomized message, in a study with phases."""

    fingerprint: str
    user: UserId
    epoch: Count
    kind: Literal["vote", "estimate"]
    value: Count


class TurnReport(TypedDict):
    """What a device says of one epoch, in an adaptive study. Only `vote` and `estimate` depend on its values.

    A "turn" is sent for each ended epoch in which the device was active. "active" promises one, for an epoch that has
    not ended. "missed" counts turns that came too late to send and had not been promised.
    """

    fingerprint: str
    user: UserId
    epoch: Count
    kind: Literal["turn", "active", "missed"]
    metric: Count
    number: NotRequired[Count]
    """Which of the device's turns this is, from 1; or how many it missed."""
    age: NotRequired[Count]
    """Epochs since its first turn."""
    stratum: NotRequired[Count]
    """Of its chance of being called in this turn."""
    reserve: NotRequired[Count]
    """Its chance of not having been called yet, out of 2^24."""
    segments: NotRequired[Annotated[list[Annotated[str, Field(max_length=LONGEST_SEGMENT)]], FailFast()]]
    edition: NotRequired[Count]
    """Where the bulletin has amendments: by how many of them its `segments` go. Clients of 0.2.0 follow none."""
    promised: NotRequired[bool]
    """That this turn keeps a promise which was sent under another id."""
    vote: NotRequired[Count]
    estimate: NotRequired[Count]


# Every list stops at its first error. A megabyte can hold a million errors, and describing them would take gigabytes.
REPORT, TURN_REPORT = TypeAdapter(Report), TypeAdapter(TurnReport)
REPORTS: TypeAdapter[list[Report]] = TypeAdapter(Annotated[list[Report], FailFast()])
TURN_REPORTS: TypeAdapter[list[TurnReport]] = TypeAdapter(Annotated[list[TurnReport], FailFast()])
