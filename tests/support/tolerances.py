"""How far the coverage of intervals may fall short in a test, derived from a stated chance of failure.

The epochs of one study are not independent trials: a filter carries its error from one to the next, so misses come in
runs, and a binomial bound on them would fail far more often than it claims. Whole studies with different seeds are
independent. So each study gives one number, the share of its intervals that held the truth, and a one-sided t-test asks
whether the mean of those is below the nominal coverage. Their own spread measures the dependence between epochs.

Such shares are skewed toward low values, which makes the t-test fail less often than it states.
"""

import numpy as np
from scipy.stats import t

NOMINAL = 0.95
FAILURE = 1e-3
"""The chance that a test fails although its intervals have exactly the nominal coverage."""
FLOOR = 0.9
"""No spread excuses less, or intervals could pass by being erratic. Give a test enough trials to stay above it."""


def least_coverage(coverages, nominal=NOMINAL):
    """Return the least acceptable mean of the coverages of independent trials."""
    trials = len(coverages)
    return max(FLOOR, nominal - t.isf(FAILURE, trials - 1) * np.std(coverages, ddof=1) / np.sqrt(trials))


def assert_covers(coverages, nominal=NOMINAL):
    """Check intervals, given the share of them that held the truth in each of several independent trials."""
    assert len(coverages) >= 8, "too few trials to judge their spread"
    found, least = np.mean(coverages), least_coverage(coverages, nominal)
    assert found >= least, f"{found:.1%} of the intervals held the truth, and {least:.1%} must"
