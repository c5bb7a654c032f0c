"""What the center assumes when it turns answers into estimates. The kind of model chooses the estimator."""

import math
from dataclasses import dataclass

from ldpstream.protocol.messages import Bulletin


@dataclass(frozen=True)
class LastUpdateModel:
    """What the paper's analysis promises between updates."""

    log_term: float
    """ln(12T/δ), or ln(16T/δ) for frequencies."""
    unnoticed: float
    """The largest change that need not cause an update."""
    quorum: int
    """The fewest votes among which a unanimous group is sure to cause an update."""
    sure_changes: int
    """After this many changes, a group may have no yes left."""

    def is_exhausted(self, bulletin: Bulletin) -> bool:
        """Return whether silence from the voters has stopped meaning that nothing changed."""
        return not bulletin.is_update and bulletin.updates - 1 >= self.sure_changes

    def moved_since_update(self, *, has_answers: bool, watched: bool) -> float:
        """Return how far the truth may have moved since the last update, in an epoch with or without answers."""
        if has_answers:
            return 0.0
        return self.unnoticed if watched else math.inf

    def error(self, spread: float, terms: int) -> float:
        """Return Hoeffding's bound on the mean of this many terms, each within a range of `spread`."""
        return spread * math.sqrt(self.log_term / (2 * terms))


@dataclass(frozen=True)
class FilterModel:
    """The prior of `estimators/mixture_filter.py`, from the study's guesses and from what its voters can notice."""

    epochs: int
    jump_chance: float
    """The chance of a jump in any one epoch."""
    expected_jump: float
    drift_chance: float
    """The chance that the level also drifts."""
    noticed: float | None
    """The size of a change that the voters soon announce, if they can announce any."""
    missed: float
    """The share of expected changes that they never announce."""
    lag: float
    """A change's squared size times the epochs that pass before they announce it."""
    tolerance: float
    """Voters ignore changes up to this size."""
    quorum: float
    """With fewer votes than this, silence says nothing."""

    def is_exhausted(self, bulletin: Bulletin) -> bool:
        """Return False: each update brings fresh voters."""
        return False


@dataclass(frozen=True)
class AdaptiveModel:
    """All that `estimators/filter_bank.py` is told. It learns the rest."""

    horizon: int
    epochs_in_a_day: float | None
    """For daily and weekly seasons. Rounds and months have none."""


@dataclass(frozen=True)
class Listing:
    """How many leaders to list, and the chance that noise alone ever gets an item listed."""

    top: int
    false_listing: float
