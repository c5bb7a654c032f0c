"""Estimates among the users who have a value, where a private filter hides who they are.

With "none" as one more outcome, each answer debiases to two numbers: n, whose expectation is the user's value or else
0, and h, whose expectation is 1 if it has a value and else 0. What is tracked is θ = E[n] / E[h].

An epoch may have two or three answers, and the ratio of their means would then be wild. So the ratio is linearized
around estimates θ̃ and π̃ (of E[h]) from the last few hundred answers, and each answer stands for

    θ̃ + (n − θ̃ h) / π̃

Its expectation is θ + (θ − θ̃)(E[h] / π̃ − 1). So it is unbiased if either of those two is right, and it can be averaged
and filtered like any other debiased answer.
"""

import math
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.parts.domains import Domain, item_variance
from ldpstream.protocol.parts.randomizers import MeanRandomizer


@dataclass(frozen=True)
class Ratio:
    """The point around which some series' ratios are linearized."""

    values: Floats
    """θ̃, for each series."""
    share: Floats | float
    """π̃."""

    @classmethod
    def of(cls, numerators: Floats, share: Floats | float, answers: Floats | float) -> "Ratio":
        """Return the point, given the means of n and h over some answers. π̃ is at least what so many can tell."""
        share = np.minimum(1.0, np.maximum(answers**-0.5, share))
        return cls(np.clip(numerators / share, 0, 1), share)

    def linearized(self, numerators: Floats, has_value: Floats) -> Floats:
        """Return what pairs of n and h stand for. The series are along the last axis."""
        return np.asarray(self.values + (numerators - self.values * has_value) / self.share)


def debiased_levels(randomizer: MeanRandomizer) -> tuple[Floats, Floats]:
    """Return n and h for each level of a randomizer whose last level stands for "none"."""
    chances = randomizer.probabilities(np.linspace(0, 1, randomizer.levels))
    is_level = np.linalg.inv(chances)[:-1]  # for each real level, numbers that are 1 in expectation if it is the user's
    return np.linspace(0, 1, len(is_level)) @ is_level, is_level.sum(axis=0)


def cost_of_private_filter(domain: Domain, epsilon: float, share: float) -> float:
    """Return the factor on the error of so many answers, if this share of active users have a value.

    For a mean it is the largest over the range, which is at its ends. For items it is that of a rare one.
    """
    public, private = domain.randomizer(epsilon), domain.randomizer_with_none(epsilon)
    if not (isinstance(public, MeanRandomizer) and isinstance(private, MeanRandomizer)):
        assert not isinstance(public, MeanRandomizer)
        assert not isinstance(private, MeanRandomizer)
        return math.sqrt(item_variance(private) / item_variance(public)) / share
    at_zero, with_none = np.zeros(1), np.array([0.0, 1.0])
    variance = debiased_levels(private)[0] ** 2 @ private.probabilities(with_none) @ [share, 1 - share]
    return math.sqrt(variance / (public.debiased**2 @ public.probabilities(at_zero)).item()) / share
