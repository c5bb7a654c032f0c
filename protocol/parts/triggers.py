"""The thresholds of GlobalUpdate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class HoeffdingTrigger:
    """The paper's test, with n the number of votes that arrived."""

    quiet_chance: float
    """The chance of a 1 when nothing has changed."""
    log_term: float
    """ln(12T/δ)."""


@dataclass(frozen=True)
class BinomialTrigger:
    """An exact binomial test on the votes that arrived."""

    quiet_chance: float
    """The chance of a 1 when nothing has changed, stray yeses included."""
    false_alarm: float
    """The chance of firing in one such epoch."""
