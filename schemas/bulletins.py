"""The bulletins that a collector serves to devices. docs/wire.md describes them."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Literal

from ldpstream.protocol.messages import OPTIONAL, Bulletin, DeviceBulletin
from ldpstream.protocol.parts.editions import Edition
from ldpstream.protocol.plan import Plan

BULLETIN_FILE = "bulletin.json"
MOST_OPEN_EPOCHS = 64
"""A device keeps the sums of this many epochs, and a collector opens none that ended longer ago."""
MOST_GRACE = 30
"""In epochs: how long one may stay open after it has ended."""
NOT_OPEN_YET = "not open yet"
"""The one refusal after which a report should be sent again."""


@dataclass(frozen=True)
class PhaseBulletin:
    """What /v1/bulletin serves, in a study with phases: which messages are wanted now, and what has been decided."""

    fingerprint: str
    plan: str
    """A hash of the parts of the plan that devices and the collector must agree on."""
    epoch: int
    phase: Literal["wait", "vote", "estimate", "done"]
    updates: int
    last_update: int
    deadline: float | None
    """When the phase ends, in Unix seconds."""

    def __post_init__(self) -> None:
        _require_counts(self.epoch, self.updates, self.last_update)

    @property
    def bulletin(self) -> Bulletin:
        """What the protocol needs of it."""
        return Bulletin(self.epoch, self.updates, self.last_update)


@dataclass(frozen=True)
class EpochBulletins:
    """Each metric's bulletin for an epoch that has ended, and that devices may still report on."""

    epoch: int
    deadline: float
    """In Unix seconds. It moves if the collector is down."""
    metrics: tuple[DeviceBulletin, ...]

    def __post_init__(self) -> None:
        for own in self.metrics:
            if own.decision.epoch != self.epoch or not (schedule := own.decision.schedule):
                raise ValueError("A metric's bulletin should have its own epoch's schedule.")
            _require_counts(
                self.epoch, own.voters_since, schedule.voters_since, schedule.voter_turns, schedule.burst_end
            )
            _require_counts(
                schedule.usual_gap - 1, schedule.pace, schedule.burst, schedule.voter_hazard, *schedule.attrition
            )
            for boost in schedule.boosts:
                _require_counts(boost.hazard, int(boost.key) >> 10)


@dataclass(frozen=True)
class AdaptiveBulletin:
    """What /v2/bulletin serves, in an adaptive study: the bulletins of all the open epochs."""

    fingerprint: str
    plans: tuple[str, ...]
    """The hash of each metric's plan. It is empty once the metric is retired, which silences clients of 0.2.0."""
    epoch: int
    """The first that has not been opened. A device may say that it is active in it."""
    closed: int
    open: tuple[EpochBulletins, ...]
    counted_at: float = 0.0
    """When the provisional estimates were made, in Unix seconds."""
    time: float = 0.0
    """The collector's time, in Unix seconds, rounded down to a multiple of `time_step`."""
    time_step: float = 0.0
    amendments: tuple[str, ...] = field(default=(), metadata=OPTIONAL)
    """The digest of each."""
    editions: tuple[Edition, ...] = field(default=(), metadata=OPTIONAL)
    """If there are any amendments, the editions of the epochs that are not closed. Older plans lack some."""

    def __post_init__(self) -> None:
        _require_counts(self.epoch, self.closed, self.time, self.time_step, *(each.horizon for each in self.editions))
        if any(len(each.metrics) != len(self.plans) for each in self.open):
            raise ValueError("An open epoch should have a bulletin for each metric.")


def plan_hash(plan: Plan) -> str:
    """Return 16 hex digits that identify a plan's roles and randomizers."""
    parts = {name: asdict(getattr(plan, name)) for name in ("roles", "vote", "estimate")}
    parts |= {"poll": asdict(plan.poll)} if plan.poll else {}
    return hashlib.sha256(json.dumps(parts, sort_keys=True, separators=(",", ":")).encode()).hexdigest()[:16]


def _require_counts(*numbers: float) -> None:
    if not all(0 <= number < 2**53 for number in numbers):
        raise ValueError("A bulletin's number is out of range.")
