from types import SimpleNamespace

import pytest

from ldpstream.cli.views.wording.estimates import changes_in_words
from ldpstream.protocol.results import Change
from support import worlds


@pytest.mark.parametrize(
    ("moved_to", "named"),
    [
        ({"": 0.2, "os=a": 0.3, "os=b": 0.15}, ["everyone", "os=a"]),
        ({"": 0.2, "os=a": 0.21, "os=b": 0.19}, ["everyone"]),
        ({"os=a": 0.15, "os=b": 0.0}, ["os=b"]),
    ],
)
def test_a_segment_is_named_unless_it_only_moved_with_everyone(moved_to, named):
    rows = [
        SimpleNamespace(epoch=3, metric="m", segment=segment, active=100, change=Change("", 0.1, after))
        for segment, after in moved_to.items()
    ]
    assert [line.rpartition(" for ")[2][:-1] for line in changes_in_words(worlds.study(), rows)] == named
