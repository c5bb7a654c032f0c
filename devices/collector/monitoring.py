"""The collector's Prometheus metrics. None depends on a value, except through a published estimate."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ldpstream.devices.collector.group_commit import GroupCommit
from ldpstream.devices.collector.interface import Exchange, Refusal
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.public_tables import ESTIMATES
from ldpstream.storage.gauges import result_gauges
from ldpstream.storage.published import Published

WRONG_TOKEN, WRONG_URL, REDIRECTED, UNKNOWN_PLAN = _CAUSES = "wrong token", "wrong url", "redirected", "unknown plan"
_OUTCOMES = "accepted", *get_args(Refusal)


class Monitor(Collector):
    """Reads the counts that the routes and the queue keep, whenever Prometheus asks."""

    def __init__(self, group_commit: GroupCommit, exchange: Exchange, public: Path) -> None:
        self._group_commit, self._exchange = group_commit, exchange
        self.misdirected: Counter[str] = Counter()
        self._public = public
        self._results: tuple[int, list[GaugeMetricFamily]] = 0, []
        """The gauges of the results, after the time at which those were published."""

    def collect(self) -> Iterator[Metric]:
        reports, requests = "Reports since the start, repeats included.", "Requests that show a client set up wrongly."
        yield _counter("ldpstream_reports", reports, "outcome", _OUTCOMES, self._group_commit.outcomes)
        yield _counter("ldpstream_misdirected", requests, "cause", _CAUSES, self.misdirected)
        closed, gauge = self._exchange.progress(self._group_commit.bulletin)
        yield GaugeMetricFamily("ldpstream_closed_epochs", "Closed epochs.", closed)
        yield GaugeMetricFamily(*gauge)
        with suppress(OSError, InputError):  # nothing is published yet, or only the bulletin is on this machine
            if (written_at := (self._public / ESTIMATES).stat().st_mtime_ns) != self._results[0]:
                self._results = written_at, list(result_gauges(Published(self._public)))
        yield from self._results[1]


def _counter(name: str, meaning: str, label: str, values: Iterable[str], counts: Counter[str]) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=[label])
    for value in values:
        family.add_metric([value], counts[value])
    return family
