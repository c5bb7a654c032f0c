"""The collector's Prometheus metrics. None depends on a value."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ldpstream.devices.collector.group_commit import GroupCommit
from ldpstream.devices.collector.interface import Exchange, Refusal

WRONG_TOKEN, WRONG_URL, REDIRECTED, UNKNOWN_PLAN = _CAUSES = "wrong token", "wrong url", "redirected", "unknown plan"
_OUTCOMES = "accepted", *get_args(Refusal)


class Monitor(Collector):
    """Reads the counts that the routes and the queue keep, whenever Prometheus asks."""

    def __init__(self, group_commit: GroupCommit, exchange: Exchange) -> None:
        self._group_commit, self._exchange = group_commit, exchange
        self.misdirected: Counter[str] = Counter()

    def collect(self) -> Iterator[Metric]:
        reports, requests = "Reports since the start, repeats included.", "Requests that show a client set up wrongly."
        yield _counter("ldpstream_reports", reports, "outcome", _OUTCOMES, self._group_commit.outcomes)
        yield _counter("ldpstream_misdirected", requests, "cause", _CAUSES, self.misdirected)
        closed, gauge = self._exchange.progress(self._group_commit.bulletin)
        yield GaugeMetricFamily("ldpstream_closed_epochs", "Closed epochs.", closed)
        yield GaugeMetricFamily(*gauge)


def _counter(name: str, meaning: str, label: str, values: Iterable[str], counts: Counter[str]) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=[label])
    for value in values:
        family.add_metric([value], counts[value])
    return family
