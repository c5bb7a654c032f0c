"""Whole months of an operator's accidents. Run with `make test-kills`."""

import pytest

from support.month import Month


@pytest.mark.parametrize("seed", range(1, 5))
def test_an_operators_month(ldpstream, monkeypatch, key_file, seed):
    seen = Month(ldpstream, monkeypatch, key_file, seed, days=30).play()
    assert {"gap held", "killed", "overlapping runs", "repeated"} < seen
