"""One self-contained HTML page about a study, made from `public/` alone."""

from collections import Counter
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
from ldpstream.storage.published import Published

_MOST_LEADERS = 8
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
    is_share = terms["statistic.kind"] != "mean"
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["amount"] = lambda x, share=is_share: f"{float(f'{100 * x:.3g}'):g}%" if share else f"{x:,.6g}"
    environment.filters["rounded"] = lambda x: x if is_share else float(f"{x:.4g}")
    environment.filters["day"] = lambda start: start.removesuffix("T00:00:00Z") if "T" in start else f"round {start}"
    charts = [
        (chart, Frame.around(len(rows), *chart.lines.values(), *(chart.band or ()), chart.floor))
        for chart in (_charts(published, is_share) if rows else ())
    ]
    return environment.from_string((files(__package__) / "report.html").read_text("utf-8")).render(
        name=terms["name"],
        kind=terms["statistic.kind"],
        plan=plan,
        count=terms.get("epochs.count"),
        is_adaptive=terms.get("calibration") == "adaptive",
        rows=rows,
        latest=next((row for row in reversed(rows) if row["status"] != "no-data"), None),
        updates=[row["epoch"] for row in rows if row["updated"]],
        outrun=next((row["epoch"] for row in rows if row["status"] == "exhausted"), None),
        poll=next((row for row in reversed(rows) if row["voters_with_budget"]), None),
        limit=rounded_up(audit(plan).epsilon_spent),
        spent=rounded_up(rows[-1]["epsilon_spent"] if rows else 0),
        from_devices=published.is_from_devices,
        charts=charts,
        size=SIZE,
    )


def _column(rows: _Rows, name: str) -> Series:
    return [row[name] for row in rows]


def _charts(published: Published, is_share: bool) -> Iterator[_Chart]:
    rows, plan = published.estimates, published.public_study.plan
    if plan.listing:
        caption = "Each item's share of events, in the epochs in which it stood out from the noise."
        yield _Chart("Leaders over time", caption, _leaders(rows), is_share=True, floor=[0])
    else:
        caption = "The band is a 95% interval that also allows for a change not yet detected."
        band = _column(rows, "low"), _column(rows, "high")
        yield _Chart("Estimate", caption, {"estimate": _column(rows, "estimate")}, band, is_share)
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
