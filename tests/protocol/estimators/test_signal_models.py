import numpy as np
import pytest

from ldpstream.protocol.estimators.signal_models import families_for
from ldpstream.protocol.parts.models import AdaptiveModel

pytestmark = pytest.mark.parametrize("is_coarse", [False, True], ids=["fine", "coarse"])


def periods(horizon, epochs_in_a_day, is_coarse):
    families = families_for(AdaptiveModel(horizon, epochs_in_a_day), is_coarse)
    return {round(1 / frequency, 6) for family in families for frequency in family.frequencies}


def test_seasons_are_those_that_epochs_can_show_and_that_repeat_within_the_horizon(is_coarse):
    assert periods(365, None, is_coarse) == periods(365, 1 / 7, is_coarse) == periods(2, 1, is_coarse) == set()
    assert 2 < min(periods(365, 1, is_coarse)) < max(periods(365, 1, is_coarse)) == 7
    assert {12, 24, 168} <= periods(1000, 24, is_coarse)
    assert 24 <= max(periods(100, 24, is_coarse)) < 100


def test_each_model_is_distinct_and_stable_and_seasons_are_believed_less_than_none(is_coarse):
    plain, seasonal = families = families_for(AdaptiveModel(365, 1), is_coarse)
    for family in families:
        columns = family.columns
        models = np.column_stack([column for name, column in columns.items() if name != "prior"])
        assert len(np.unique(models, axis=0)) == len(models)
        assert (columns["prior"] > 0).all()
        assert ((columns["persistence"] >= 0) & (columns["persistence"] < 1)).all()
        assert ((columns["jump_chance"] > 0) & (columns["jump_chance"] < 0.5)).all()
    assert seasonal.columns["prior"].sum() < plain.columns["prior"].sum() == pytest.approx(1)
    assert seasonal.columns["season"].all()
    assert not plain.columns["season"].any()


@pytest.mark.parametrize("horizon", [30, 3000])
def test_some_model_expects_the_signal_to_stay_still_for_the_whole_horizon(is_coarse, horizon):
    columns = families_for(AdaptiveModel(horizon, None), is_coarse)[0].columns
    assert ((columns["drift"] == 0) & (columns["transient"] == 0) & (columns["jump_chance"] * horizon < 1)).any()
