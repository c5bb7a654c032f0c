"""What a calibration is told of one metric of a study."""

from dataclasses import dataclass, field

from ldpstream.protocol.parts.domains import Domain, ItemDomain, MeanDomain
from ldpstream.protocol.parts.models import Listing


@dataclass(frozen=True)
class Setting:
    """All of it is public, and only `epsilon` bears on privacy. From `active` to `drift`, it is the study's guesses."""

    fingerprint: str
    epsilon: float
    users: int
    epochs: int
    """The study's count of them or, if it has no end, its horizon."""
    delta: float = 0.05
    """The chance of any false alarm in that many epochs."""
    active: float = 1.0
    """The share of users who are active in an epoch."""
    events_per_epoch: float | None = None
    changes: int | None = None
    smallest_change: float = 0.1
    groups: int = 1
    """Of users whose values change together."""
    smallest_group: float = 1.0
    drift: bool = False
    tolerance: float = 0.0
    """Voters ignore changes up to this size."""
    polls: int = 0
    domain: Domain = field(default_factory=MeanDomain)
    last_epoch: int | None = None
    """In a study with no end, the last epoch that there is room for."""
    epochs_in_a_day: float | None = None

    @property
    def has_end(self) -> bool:
        """Whether `epochs` is all that there are."""
        return self.last_epoch is None

    @property
    def items(self) -> ItemDomain | None:
        """The domain, if it is one of items."""
        return self.domain if isinstance(self.domain, ItemDomain) else None

    @property
    def listing(self) -> Listing | None:
        """How leaders are listed, if there are items."""
        return Listing(self.items.top, self.delta) if self.items else None
