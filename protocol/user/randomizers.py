"""Draws noisy messages: the only way from a user's values to anything public.

The classes in `parts/` give each randomizer's output probabilities, and its loss.
"""

import numpy as np

from ldpstream.protocol.arrays import Flags, Floats, Ints
from ldpstream.protocol.hashing import prefixes
from ldpstream.protocol.noise import Draw
from ldpstream.protocol.parts.item_randomizers import AnswerRandomizer, HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.parts.randomizers import MeanRandomizer, Poll, VoteRandomizer
from ldpstream.protocol.user.activity import Activity


def noisy_votes(randomizer: VoteRandomizer, yes: Flags, draws: Ints) -> Ints:
    """Return each user's vote: 1 if its draw is below the chance of a 1 after its yes or its no."""
    return (draws < np.where(yes, randomizer.yes_ticks, randomizer.no_ticks)).astype(np.int64)


def noisy_poll_replies(poll: Poll, has_budget: Flags, draws: Ints) -> Ints:
    """Return what each voter adds to its vote: 2 for a noisy "I have a yes left", and else 0."""
    return 2 * noisy_levels(poll.response, has_budget.astype(np.float64), np.ones(len(draws), bool), draws)


def noisy_answers(randomizer: AnswerRandomizer, activity: Activity, truthful: Flags, draw: Draw) -> Ints:
    """Return each user's answer. Where `truthful` is false it is cover: noise that does not depend on the values."""
    match randomizer:
        case MeanRandomizer():
            return noisy_levels(randomizer, activity.means, truthful, draw("estimate"))
        case HadamardRandomizer():
            return _noisy_hashes(randomizer, activity, truthful, draw)
        case ProjectionRandomizer():
            return _noisy_signs(randomizer, activity, truthful, draw)


def noisy_levels(randomizer: MeanRandomizer, means: Floats, truthful: Flags, draws: Ints) -> Ints:
    """Return each user's level. Cover is drawn as for a mean of 0."""
    means = np.where(truthful & (means > 0), means, 0.0)  # also maps NaN to 0
    sent = np.zeros(len(means), np.int64)
    for level in range(1, randomizer.levels):
        sent += draws < randomizer.ticks_at_least(level, means)
    return sent


def _noisy_hashes(randomizer: HadamardRandomizer, activity: Activity, truthful: Flags, draw: Draw) -> Ints:
    """Return (slice × rows + row) × k + outcome, for one item that is drawn from each user's histogram.

    The first k × q of a draw's range pick an outcome evenly, and the rest the true one. Cover takes that to be 0.
    """
    family, response, longest = randomizer.family, randomizer.response, randomizer.longest
    items = activity.histograms.sample(draw("item"))
    slices = prefixes.slices(draw("slice"), longest) if longest else np.zeros(len(activity), np.int64)
    rows = draw("row") % family.rows
    true_outcomes = family.hash(rows, prefixes.cells(items, slices, family.cells))
    uniform = draw("estimate") // response.floor_ticks
    outcomes = np.where(uniform < response.levels, uniform, np.where(truthful, true_outcomes, 0))
    return np.asarray(slices * randomizer.slice_size + rows * family.outcomes + outcomes)


def _noisy_signs(randomizer: ProjectionRandomizer, activity: Activity, truthful: Flags, draw: Draw) -> Ints:
    """Return 2j, plus 1 if the noisy sign of the hashed histogram in a random row j is +. Cover hashes to 0."""
    rows, histograms = draw("row") % randomizer.projection.width, activity.histograms
    owners = histograms.owners
    entries = histograms.shares * randomizer.projection.signs(histograms.keys, rows[owners])
    hashed = np.where(truthful, np.bincount(owners, entries, len(rows)), 0)
    return 2 * rows + noisy_levels(randomizer.response, (1 + hashed) / 2, np.ones(len(rows), bool), draw("estimate"))
