from datetime import UTC, datetime

import pytest

from ldpstream.storage.state.completeness import complete_through, reached
from support import worlds


@pytest.mark.parametrize(
    ("turnout", "epoch"),
    [
        ({}, 0),
        ({1: 1, 2: 1}, 2),
        ({1: 500, 2: 480, 3: 60}, 3),
        ({1: 500, 2: 480} | dict.fromkeys(range(3, 40), 2), 2),
        ({1: 5000, 2: 100}, 2),
        ({1: 10**6, 9: 900}, 1),
    ],
)
def test_a_few_users_reach_nothing(turnout, epoch):
    assert reached(turnout) == epoch


def test_the_final_epoch_closes_only_once_it_has_ended():
    epochs = worlds.study(3).epochs
    assert complete_through(epochs, 3, 0, datetime(2024, 1, 3, 23, tzinfo=UTC)) == 2
    assert complete_through(epochs, 3, 0, datetime(2024, 1, 4, tzinfo=UTC)) == 3
    assert complete_through(epochs, 2, 0, datetime(2030, 1, 1, tzinfo=UTC)) == 1
