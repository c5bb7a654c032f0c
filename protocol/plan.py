"""A plan fixes every public parameter of the protocol. A calibration makes one from a setting."""

from dataclasses import dataclass

from ldpstream.protocol.accountant import audit
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.filtering import FilterModel
from ldpstream.protocol.holding import HoldModel
from ldpstream.protocol.ladders import PaperLadder, WindowLadder
from ldpstream.protocol.randomizers import MeanRandomizer, VoteRandomizer
from ldpstream.protocol.roles import Cohorts, Everyone
from ldpstream.protocol.triggers import BinomialTrigger, HoeffdingTrigger


@dataclass(frozen=True)
class Setting:
    """What a calibration is told. All of it is public, and only `epsilon` bears on privacy."""

    fingerprint: str
    epsilon: float
    users: int
    epochs: int
    delta: float = 0.05
    active: float = 1.0
    events_per_epoch: float | None = None
    changes: int | None = None
    smallest_change: float = 0.1
    groups: int = 1
    smallest_group: float = 1.0
    drift: bool = False


@dataclass(frozen=True)
class Plan:
    """The protocol's parts. A plan whose loss could exceed `epsilon` cannot be constructed."""

    fingerprint: str
    epsilon: float
    epochs: int
    updates: int
    """The most updates that the center will call, the first included."""
    roles: Everyone | Cohorts
    ladder: PaperLadder | WindowLadder
    vote: VoteRandomizer
    trigger: HoeffdingTrigger | BinomialTrigger
    estimate: MeanRandomizer
    model: HoldModel | FilterModel
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        spent = audit(self).epsilon_spent
        if not spent <= self.epsilon:
            raise InputError(
                f"This plan could cost a user {spent:.6g}, more than epsilon = {self.epsilon:g}. "
                "Allow fewer votes or estimates, or make them noisier."
            )
        if isinstance(self.roles, Everyone) and self.roles.estimates < self.updates:
            raise InputError("This plan calls more updates than users can answer, which would bias them.")
