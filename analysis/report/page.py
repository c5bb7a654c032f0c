"""One self-contained HTML page about a study, made from `public/` alone."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.resources import files
from itertools import accumulate
from pathlib import Path
from typing import Any

import jinja2

from ldpstream.analysis.report.charts import SIZE, Frame, Series
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.center.global_update import bar
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.parts.reserve import Reserve
from ldpstream.protocol.plan import Plan
from ldpstream.storage.published import Published

_MOST_LEADERS = 8
_MOST_CHANGES = 50
_Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class _Chart:
    title: str
    caption: str
    lines: dict[str, Series]
    band: tuple[Series, Series] | None = None
    is_share: bool = False
    floor: Series = field(default_factory=list)
    """Values that the axis must also reach."""


def write_report(folder: Path, target: Path | None = None) -> Path:
    """Write the page, by default into `public/`, and return where it is."""
    published = Published(folder)
    target = target or published.folder / "report.html"
    try:
        target.write_text(_page(published), encoding="utf-8")
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Name another file with --out.") from None
    return target


def _page(published: Published) -> str:
    """Return the page. Everything from the study is escaped."""
    rows, terms, plan = published.estimates, published.public_study.terms, published.public_study.plan
    (first, *others), is_divided = published.metrics, bool(plan.metrics)
    every_row, rows = rows, [row for row in published.rows_of(0) if not row.get("segment")]
    is_share = first["kind"] in ("rate", "frequency")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["amount"] = lambda x, share=is_share: f"{float(f'{100 * x:.3g}'):g}%" if share else f"{x:,.6g}"
    environment.filters["rounded"] = lambda x: x if is_share else float(f"{x:.4g}")
    environment.filters["day"] = lambda start: start.removesuffix("T00:00:00Z") if "T" in start else f"round {start}"
    charts = [
        (chart, Frame.around(len(rows), *chart.lines.values(), *(chart.band or ()), chart.floor))
        for chart in (_charts(published) if rows else ())
    ]
    return environment.from_string((files(__package__) / "report.html").read_text("utf-8")).render(
        name=terms["name"],
        kind=None if is_divided else first["kind"],
        changes=[row for row in every_row if row.get("change")][-_MOST_CHANGES:],
        is_about_one=not others,
        plan=plan,
        count=terms.get("epochs.count"),
        is_adaptive=terms.get("calibration") == "adaptive",
        rows=rows,
        latest=next((row for row in reversed(rows) if row["status"] != "no-data"), None),
        updates=[row["epoch"] for row in rows if row["updated"]],
        outrun=next((row["epoch"] for row in rows if row["status"] == "exhausted"), None),
        poll=next((row for row in reversed(rows) if row["voters_with_budget"]), None),
        limit=rounded_up(max(audit(own).epsilon_spent for own in plan.per_metric)),
        spent=rounded_up(max((row["epsilon_spent"] for row in every_row), default=0)),
        from_devices=published.is_from_devices,
        charts=charts,
        size=SIZE,
    )


def _column(rows: _Rows, name: str) -> Series:
    return [row[name] for row in rows]


def _charts(published: Published) -> Iterator[_Chart]:
    plan = published.public_study.plan
    for number, metric in enumerate(published.metrics):
        yield from _metric_charts(metric, published.rows_of(number), is_named=bool(plan.metrics))
    if not plan.metrics:
        yield from _machinery(published.estimates, plan)


def _metric_charts(metric: dict[str, Any], every_row: _Rows, *, is_named: bool) -> Iterator[_Chart]:
    rows, name = [row for row in every_row if not row.get("segment")], f"{metric['name']}: " * is_named
    if metric["kind"] == "frequency":
        caption = "Each item's share of events, in the epochs in which it stood out from the noise."
        yield _Chart(f"{name}Leaders over time", caption, _leaders(rows), is_share=True, floor=[0])
    elif metric["kind"] == "distribution":
        found = [{f"p{100 * each['quantile']:g}": each["estimate"] for each in row["quantiles"]} for row in rows]
        lines: dict[str, Series] = {label: [each.get(label) for each in found] for label in max(found, key=len)}
        yield _Chart(f"{name}Quantiles", "Their intervals are in quantiles.csv.", lines)
    else:
        caption, is_share = (
            "The band is a 95% interval that also allows for a change not yet detected.",
            metric["kind"] == "rate",
        )
        if limits := metric.get("user_range"):
            caption += f" Each user's own mean was first clamped to [{limits[0]:g}, {limits[1]:g}]."
        band = _column(rows, "low"), _column(rows, "high")
        yield _Chart(f"{name}Estimate", caption, {"estimate": _column(rows, "estimate")}, band, is_share)
        yield from (
            _Chart(f"{name}By {column}", "", lines, is_share=is_share)
            for column, lines in _segments(every_row, len(rows))
        )


def _segments(rows: _Rows, epochs: int) -> Iterator[tuple[str, dict[str, Series]]]:
    """Yield each segment column, with the estimates of its largest segments."""
    users: dict[str, Counter[str]] = defaultdict(Counter)
    estimates = {(row["segment"], row["epoch"]): row["estimate"] for row in rows if row.get("segment")}
    for row in (row for row in rows if row.get("segment")):
        users[row["segment"].partition("=")[0]][row["segment"]] += row["active"]
    for column, sizes in users.items():
        largest = sorted(segment for segment, _ in sizes.most_common(_MOST_LEADERS))
        yield column, {each: [estimates.get((each, epoch)) for epoch in range(1, epochs + 1)] for each in largest}


def _machinery(rows: _Rows, plan: Plan) -> Iterator[_Chart]:
    if any(row["votes"] for row in rows):
        caption = "The share of noisy votes that were 1. Most are noise; above the threshold, something has changed."
        lines: dict[str, Series] = {
            "votes": [row["ones"] / row["votes"] if row["votes"] else None for row in rows],
            "threshold": [min(1, bar(plan.trigger, row["votes"])) if row["votes"] else None for row in rows],
        }
        yield _Chart("Votes", caption, lines, is_share=True)
    if any(row["votes"] for row in rows) and not isinstance(plan.roles, Reserve):
        left = [(plan.updates - spent) / plan.updates for spent in accumulate(row["updated"] for row in rows)]
        lines = {"updates left": left}
        if plan.poll:
            lines["voters with a yes left, by poll"] = [
                (row["voters_with_budget"] or {}).get("estimate") for row in rows
            ]
        yield _Chart(
            "Budget left", f"The plan provides for {plan.updates} updates.", lines, is_share=True, floor=[0, 1]
        )


def _leaders(rows: _Rows) -> dict[str, Series]:
    shares = [{leader["item"]: leader["estimate"] for leader in row["top"]} for row in rows]
    peaks: Counter[str] = Counter()
    for epoch in shares:
        peaks |= Counter(epoch)
    return {item: [epoch.get(item) for epoch in shares] for item, _ in peaks.most_common(_MOST_LEADERS)}
