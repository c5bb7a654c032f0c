"""What the center asks of an estimator, and what estimators share."""

from typing import Any, Protocol

from ldpstream.protocol.estimators.series import Series
from ldpstream.protocol.evidence import Evidence
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.results import Result

ESTIMATORS_VERSION = 2
"""Of the snapshots of all estimators. Raise it whenever what one stores is added to, dropped or given another meaning,
which includes any change to a filter's list of models. A running study then rebuilds its estimators from its tallies
(`Center.resume`), unless its snapshot is migrated (`storage/state/migrations.py`)."""


class Estimator(Protocol):
    """Estimates one metric for one group of users. It is given every epoch once, in order."""

    def step(self, evidence: Evidence) -> Result | None:
        """Take in one epoch, and return the estimate for it, or None until there have been any answers."""

    @property
    def series(self) -> Series:
        """The shares in which changes are to be looked for, as of the last epoch."""

    def snapshot(self) -> dict[str, Any]:
        """Return all that is remembered, as plain data and NumPy arrays."""

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Forget all else, and go on from a snapshot."""


class HasEstimator(Protocol):
    """All that the center knows of a statistic."""

    def estimator(self, plan: Plan, *, is_segment: bool) -> Estimator:
        """Return an estimator that has seen nothing: for everyone, or for one of many segments."""
