"""The collector's Prometheus metrics. None depends on a value."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ldpstream.devices.collector.group_commit import GroupCommit
from ldpstream.devices.collector.phases import Refusal
from ldpstream.schemas.bulletins import AdaptiveBulletin

WRONG_TOKEN, WRONG_URL, REDIRECTED = "wrong token", "wrong url", "redirected"


class Figures(Collector):
    """Reads the counts that the routes and the queue keep."""

    def __init__(self, group_commit: GroupCommit, updates: int) -> None:
        self._group_commit, self._updates = group_commit, updates
        self.misdirected: Counter[str] = Counter()

    def collect(self) -> Iterator[Metric]:
        notice = self._group_commit.notice
        reports = CounterMetricFamily(
            "ldpstream_reports", "Reports since the start, repeats included.", labels=["outcome"]
        )
        for outcome in ("accepted", *get_args(Refusal)):
            reports.add_metric([outcome], self._group_commit.outcomes[outcome])
        yield reports
        requests = CounterMetricFamily(
            "ldpstream_misdirected", "Requests that show a client set up wrongly.", labels=["cause"]
        )
        for cause in (WRONG_TOKEN, WRONG_URL, REDIRECTED):
            requests.add_metric([cause], self.misdirected[cause])
        yield requests
        closed = notice.closed if isinstance(notice, AdaptiveBulletin) else notice.epoch - (notice.phase != "done")
        yield GaugeMetricFamily("ldpstream_closed_epochs", "Closed epochs.", closed)
        if isinstance(notice, AdaptiveBulletin):
            yield GaugeMetricFamily("ldpstream_open_epochs", "Ended epochs that take reports.", len(notice.open))
        else:
            left = self._updates - notice.updates
            yield GaugeMetricFamily("ldpstream_updates_left", "Updates that the plan has left.", left)
