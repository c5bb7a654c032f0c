from datetime import UTC, datetime
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to

from ldpstream.protocol.messages import Tally
from ldpstream.schemas.epochs import Epochs
from ldpstream.transforms.closing import combine
from ldpstream.transforms.closing.requests import ShardResult
from ldpstream.transforms.windows import WindowByEpoch

MONTHS = Epochs(start="2026-01-01", length="1mo", count=4)


def by_month(pipeline):
    return pipeline | beam.Create([SimpleNamespace(epoch=epoch) for epoch in (1, 2, 2, 3, 4)]) | WindowByEpoch(MONTHS)


def test_months_are_grouped_in_their_exact_windows():
    def describe(count, window=beam.DoFn.WindowParam):
        return int(window.start), int(window.end), count

    firsts = [int(datetime(2026, month, 1, tzinfo=UTC).timestamp()) for month in range(1, 6)]
    with beam.Pipeline("FnApiRunner") as pipeline:
        counts = by_month(pipeline) | beam.combiners.Count.Globally().without_defaults() | beam.Map(describe)
        assert_that(counts, equal_to(list(zip(firsts[:-1], firsts[1:], (1, 2, 1, 1), strict=True))))


def test_the_windowing_is_one_that_java_runners_know():
    pipeline = beam.Pipeline("FnApiRunner")
    by_month(pipeline)
    strategies = pipeline.to_runner_api().components.windowing_strategies.values()
    assert {strategy.window_fn.urn for strategy in strategies} == {
        "beam:window_fn:global_windows:v1",
        "beam:window_fn:fixed_windows:v1",
    }


@pytest.mark.parametrize(("epochs", "windows"), [(512, 512), (8192, 512), (8760, 487)])
def test_a_long_closing_is_summed_in_few_windows(epochs, windows):
    tallies = [Tally(epoch) for epoch in range(1, epochs + 1)]
    shared = list(combine._by_window(ShardResult(0, SimpleNamespace(closed=0, until=epochs), tallies)))
    assert len({window.epoch for window in shared}) == windows
    assert [tally.epoch for window in shared for tally in window.tallies] == list(range(1, epochs + 1))
