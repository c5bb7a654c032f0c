import pytest

from ldpstream.storage.state.gaps import Gaps
from support import worlds

STUDY, END_OF_SECOND, DAY = worlds.study(input={"hold_gaps": "1d"}), 1_704_067_200 + 2 * 86_400, 86_400


@pytest.mark.parametrize(("noticed", "start"), [(END_OF_SECOND + 9 * DAY,) * 2, (END_OF_SECOND - DAY, END_OF_SECOND)])
def test_a_gap_is_held_from_when_it_is_noticed_and_has_ended(noticed, start):
    turnout = {1: 900, 3: 900}
    gaps = Gaps().updated(STUDY, turnout, range(1, 3), noticed).updated(STUDY, turnout, range(1, 1), noticed + 5)
    gaps = gaps.updated(STUDY, turnout, range(1, 3), noticed + 10)
    assert (gaps.first_held(start + DAY - 1), gaps.first_held(start + DAY)) == (2, None)
    assert gaps.updated(STUDY, turnout | {2: 900}, range(1, 3), noticed).first_held(noticed) is None
