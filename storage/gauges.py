"""A study's latest estimates and alerts as Prometheus gauges. They come from `public/` alone."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from ldpstream.schemas.records import figures_of, from_record
from ldpstream.storage.published import Published

_FIGURES = {
    "ldpstream_estimate": "The estimate of the last closed epoch.",
    "ldpstream_estimate_low": "The low end of its 95% interval.",
    "ldpstream_estimate_high": "The high end of its 95% interval.",
}
_SUBJECT = ("metric", "segment", "what", "rule")


def result_gauges(published: Published) -> Iterator[GaugeMetricFamily]:
    """Yield the last closed epoch's figures and answers, and whether each alert that has ever fired is firing."""
    figures = [GaugeMetricFamily(name, meaning, labels=_SUBJECT[:3]) for name, meaning in _FIGURES.items()]
    answers = GaugeMetricFamily("ldpstream_answers", "The answers of the last closed epoch.", labels=_SUBJECT[:2])
    epochs, only_name, closed = published.public_study.epochs, published.metrics[0]["name"], published.closed
    for row in (from_record(each, epochs) for each in published.estimates if each["epoch"] == closed):
        answers.add_metric(labels := [row.metric or only_name, row.segment], row.reports)
        for what, figure in figures_of(row).named.items():
            for family, number in zip(figures, figure, strict=True):
                family.add_metric([*labels, what], number)
    alerts = GaugeMetricFamily("ldpstream_alert", "1 while an alert is firing, and then 0.", labels=_SUBJECT)
    for subject, state in {tuple(each[key] for key in _SUBJECT): each["state"] for each in published.alerts}.items():
        alerts.add_metric(subject, state == "firing")
    yield from (*figures, answers, alerts)


class ResultGauges(Collector):
    """Those gauges, as `prometheus_client` takes them."""

    def __init__(self, published: Published) -> None:
        self._published = published

    def collect(self) -> Iterator[GaugeMetricFamily]:
        return result_gauges(self._published)
