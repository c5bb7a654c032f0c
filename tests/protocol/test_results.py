import pytest

from ldpstream.protocol.results import within_range


def test_an_interval_keeps_its_width_at_the_edge_of_the_range():
    assert within_range(1.3, 1.1, 1.5) == pytest.approx((1, 0.8, 1))
    assert within_range(0.1, -0.1, 0.3) == pytest.approx((0.1, 0, 0.3))
