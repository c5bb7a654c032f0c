"""Exact distributions of the real samplers, found by trying every kind of draw."""

import itertools
import math

import numpy as np
import pytest

from ldpstream.protocol.accountant import audit
from ldpstream.protocol.hashing.hadamard import MOST_BITS, family
from ldpstream.protocol.items import NONE, ItemEncoder, Items
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.noise import TICKS
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, Projection, ProjectionRandomizer
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.user.activity import ONE, History
from ldpstream.protocol.user.randomizers import noisy_answers
from support import worlds

ITEMS = ["a", "ab", "b"]
HISTOGRAMS = [(4, 0, 0), (0, 4, 0), (0, 0, 4), (1, 1, 2), (3, 0, 1)]


def distribution(randomizer, words, counts, rows, truthful=True, weights=None):
    """Return the chance of each answer. Draws for the item, the slice and the row are tried one by one.

    The last draw is cut where the answer changes, found by bisection: an answer takes up whole intervals.
    With `weights` for the four events, the filter is private.
    """
    lots = getattr(randomizer, "longest", 0) * 4 // 3 + 1
    choices = np.array(list(itertools.product(range(0, 2**32, 2**30), range(lots), range(rows))))
    users = np.repeat(np.arange(len(choices)), 4)
    events = words[np.tile(np.repeat(np.arange(len(words.keys)), counts), len(choices))]
    activity = History.of(np.ones_like(users), users, np.resize(weights or 1, len(users)) * ONE, events).activity
    activity = activity.with_none(randomizer) if weights else activity

    def sent(last):
        draws = dict(zip(("item", "slice", "row", "estimate"), [*choices.T, np.full(len(choices), last)], strict=True))
        return noisy_answers(randomizer, activity, np.full(len(choices), truthful), draws.get)

    chances = np.zeros(randomizer.size)
    edges = [level * randomizer.response.floor_ticks for level in range(randomizer.response.levels + 1)]
    pieces = list(itertools.pairwise([*edges, TICKS]))
    while pieces:
        low, high = pieces.pop()
        if np.array_equal(first := sent(low), sent(high - 1)):
            np.add.at(chances, first, (high - low) / TICKS / len(choices))
        else:
            pieces += [(low, (low + high) // 2), ((low + high) // 2, high)]
    assert chances.sum() == pytest.approx(1)
    return chances


def expectation(randomizer, chances, words):
    supports = [randomizer.support(Counts(np.array([value]), np.array([1])), words) for value in range(len(chances))]
    return randomizer.debiased_share(chances @ np.array(supports))


def loss(distributions):
    return np.log(np.max(distributions, axis=0) / np.min(distributions, axis=0)).max()


@pytest.mark.parametrize(("bits", "digits", "longest"), [(1, 3, 0), (2, 2, 0), (3, 3, 2)])
def test_having_no_item_is_one_more_outcome_with_the_same_loss(bits, digits, longest):
    randomizer = HadamardRandomizer(MeanRandomizer.at(1.3, 2**bits), digits, longest)
    words, none = (
        ItemEncoder(None if longest else ITEMS).encode(ITEMS),
        Items(np.array([NONE]), np.array([b""], object)),
    )
    shares = {(0, 0, 0, 0): [0, 0, 0, 1], (1, 0, 0, 0): [1, 0, 0, 0], (0, 1, 1, 0): [0, 0.5, 0.5, 0]}
    found = [distribution(randomizer, words, (1, 1, 2), randomizer.family.rows, weights=each) for each in shares]
    for chances, wanted in zip(found, shares.values(), strict=True):
        assert expectation(randomizer, chances, words.followed_by(none)) == pytest.approx(wanted, abs=1e-9)
    assert loss(found[:2]) == pytest.approx(loss(found)) == pytest.approx(1.3)


@pytest.mark.parametrize(("bits", "digits", "longest"), [(1, 3, 0), (2, 1, 0), (2, 2, 0), (3, 2, 0), (3, 3, 2)])
def test_the_hadamard_randomizer_is_unbiased_and_private(bits, digits, longest):
    randomizer = HadamardRandomizer(MeanRandomizer.at(1.3, 2**bits), digits, longest)
    words, rows = ItemEncoder(None if longest else ITEMS).encode(ITEMS), randomizer.family.rows
    found = [distribution(randomizer, words, counts, rows) for counts in HISTOGRAMS]
    for counts, chances in zip(HISTOGRAMS, found, strict=True):
        assert expectation(randomizer, chances, words) == pytest.approx(np.array(counts) / 4, abs=1e-9)
    cover = [distribution(randomizer, words, counts, rows, truthful=False) for counts in HISTOGRAMS[:2]]
    assert loss(cover) == 0
    assert loss(found + cover) == pytest.approx(math.log(randomizer.worst_ratio)) == pytest.approx(1.3)


def test_the_papers_r_is_unbiased_and_private():
    projection, words = Projection(seed=5, width=12), ItemEncoder(ITEMS).encode(ITEMS)
    randomizer = ProjectionRandomizer(MeanRandomizer.at(0.9), projection)
    phi = projection.signs(words.keys, np.arange(12)[:, None]) / math.sqrt(12)
    found = [distribution(randomizer, words, counts, 12) for counts in HISTOGRAMS]
    scale = math.sqrt(12) / math.tanh(0.9 / 2)
    for counts, chances in zip(HISTOGRAMS, found, strict=True):
        hashed = phi @ counts / 4
        assert scale * (chances[1::2] - chances[::2]) == pytest.approx(hashed, abs=1e-9)
        assert expectation(randomizer, chances, words) == pytest.approx(phi.T @ hashed, abs=1e-9)
    assert distribution(randomizer, words, HISTOGRAMS[0], 12, truthful=False) == pytest.approx(1 / 24)
    assert loss(found) == pytest.approx(math.log(randomizer.worst_ratio)) == pytest.approx(0.9)


@pytest.mark.parametrize("bits", range(1, MOST_BITS + 1))
def test_all_pairs_of_cells_collide_equally_and_the_transform_agrees(bits):
    hashes = family(bits, 2)
    rows, random = np.arange(hashes.rows), np.random.default_rng(bits)
    # The hashes are linear, so a pair collides where its difference hashes to 0.
    assert ((hashes.hash(rows, np.arange(1, hashes.cells)[:, None]) == 0).sum(axis=1) == 1).all()
    assert hashes.collision == pytest.approx(1 / hashes.rows)
    answers, times = np.unique(random.integers(hashes.rows * hashes.outcomes, size=300), return_counts=True)
    cells = random.integers(hashes.cells, size=50)
    direct = (hashes.hash(answers // hashes.outcomes, cells[:, None]) == answers % hashes.outcomes) @ times
    assert hashes.support(answers, times)[cells].tolist() == direct.tolist()
    assert hashes.support(answers, times, np.tile(cells % 3, 9999))[:50].tolist() == [
        hashes.support(answers, times)[cell % 3] for cell in cells
    ]


@pytest.mark.parametrize("epsilon", [0.5, 1.0, 2.0, 4.0])
def test_the_tuned_answer_is_as_good_as_unary_encoding(epsilon):
    plan = worlds.study(1, epsilon=epsilon, statistic=worlds.frequency(map(str, range(1000)))).plan()
    stray, hit = plan.randomizer.stray_chance, plan.randomizer.hit_chance
    assert stray * (1 - stray) / (hit - stray) ** 2 < 1.1 * 4 * math.exp(epsilon) / math.expm1(epsilon) ** 2
    assert epsilon - 1e-9 < audit(plan).epsilon_spent <= epsilon


def test_the_entries_of_phi_look_random():
    signs = Projection(seed=1, width=4000).signs(np.arange(40), np.arange(4000)[:, None])
    assert set(signs.ravel()) == {-1, 1}
    assert np.abs(signs.T @ signs / 4000 - np.eye(40)).max() < 5.5 / math.sqrt(4000)
