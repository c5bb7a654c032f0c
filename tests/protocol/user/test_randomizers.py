import hashlib
import hmac
import math
import pickle

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from scipy.stats import chisquare

from ldpstream.protocol.noise import TICKS, Noise, digest
from ldpstream.protocol.parts.randomizers import MeanRandomizer, VoteRandomizer
from ldpstream.protocol.user.randomizers import noisy_levels, noisy_votes
from support import worlds

USERS = digest(map(str, range(100_000)))
NOISE = Noise(worlds.key(), "study")
FAILURE = 1e-6


def assert_frequencies(sent, chances):
    assert chisquare(np.bincount(sent, minlength=len(chances)), np.array(chances) * len(sent)).pvalue > FAILURE


@pytest.mark.parametrize(
    ("randomizer", "after_yes", "after_no"),
    [
        (VoteRandomizer.symmetric(0.7), 1 / (1 + math.exp(-0.7)), 1 / (1 + math.exp(0.7))),
        (VoteRandomizer.for_rare_yes(2), 0.5, 1 / (1 + math.exp(2))),
    ],
)
def test_votes_have_their_stated_frequencies(randomizer, after_yes, after_no):
    for yes, chance in ((True, after_yes), (False, after_no)):
        sent = noisy_votes(randomizer, np.full(len(USERS), yes), NOISE.draw(USERS, 1, "vote"))
        assert_frequencies(sent, [1 - chance, chance])


@pytest.mark.parametrize(
    ("levels", "mean", "nearness"), [(2, 0.3, [0.7, 0.3]), (2, 1.0, [0, 1]), (5, 0.3, [0, 0.8, 0.2, 0, 0])]
)
def test_answers_have_their_stated_frequencies(levels, mean, nearness):
    randomizer, floor = MeanRandomizer.at(1.5, levels), 1 / (math.exp(1.5) + levels - 1)
    means, draws = np.full(len(USERS), mean), NOISE.draw(USERS, 1, "estimate")
    chances = floor + (1 - levels * floor) * np.array(nearness)
    assert randomizer.probabilities(means[:1])[:, 0] == pytest.approx(chances)
    assert_frequencies(noisy_levels(randomizer, means, np.True_, draws), chances)
    assert_frequencies(
        noisy_levels(randomizer, means, np.False_, draws), [1 - (levels - 1) * floor] + [floor] * (levels - 1)
    )


@pytest.mark.parametrize("levels", [2, 3, 8])
def test_debiasing_is_exact(levels):
    randomizer, means = MeanRandomizer.at(0.8, levels), np.linspace(0, 1, 23)
    assert randomizer.debiased @ randomizer.probabilities(means) == pytest.approx(means, abs=1e-12)


def test_impossible_means_are_sent_as_the_nearest_possible():
    randomizer, draws = MeanRandomizer.at(1, 3), NOISE.draw(USERS[:999], 1, "estimate")
    for odd, plain in ((np.nan, 0.0), (-np.inf, 0.0), (np.inf, 1.0), (7.0, 1.0)):
        assert np.array_equal(*(noisy_levels(randomizer, np.full(999, x), np.True_, draws) for x in (odd, plain)))


def test_noise_is_derived_as_documented():
    epoch_key = hmac.digest(worlds.key(), b"ldpstream/1/study/vote/7", "sha256")
    block = (
        Cipher(algorithms.AES(epoch_key), modes.ECB()).encryptor().update(hashlib.sha256("é".encode()).digest()[:16])
    )
    assert NOISE.draw(digest(["é"]), 7, "vote").tolist() == [int.from_bytes(block[:8], "little") >> 11]


def test_noise_is_independent_across_epochs_purposes_studies_and_keys():
    draws = [
        NOISE.draw(USERS, 1, "vote"),
        NOISE.draw(USERS, 2, "vote"),
        NOISE.draw(USERS, 1, "estimate"),
        Noise(worlds.key(), "other").draw(USERS, 1, "vote"),
        Noise(worlds.key(1), "study").draw(USERS, 1, "vote"),
    ]
    assert_frequencies(sum((row < TICKS // 2) << place for place, row in enumerate(draws)), [1 / 32] * 32)


def test_the_key_cannot_be_pickled():
    with pytest.raises(TypeError, match="secret key"):
        pickle.dumps(NOISE)
