"""Writes the report: reads `public/`, and fills in the templates."""

import base64
import hashlib
from importlib.resources import files
from itertools import pairwise
from pathlib import Path

import jinja2

from ldpstream.analysis.report.charts import SIZE
from ldpstream.analysis.report.incidents import incidents_of
from ldpstream.analysis.report.method import Method
from ldpstream.analysis.report.metrics import MetricSection, spread
from ldpstream.analysis.report.ticks import time_ticks
from ldpstream.analysis.report.timeline import Timeline
from ldpstream.protocol.errors import InputError, naming_full_disk
from ldpstream.protocol.segments import FEWEST_USERS, MOST_VALUES
from ldpstream.protocol.wording import as_typed, counted
from ldpstream.schemas.history import changes_in_words
from ldpstream.schemas.study import Study
from ldpstream.storage.published import Published

_AXIS_CHARACTERS = {"wide": 72, "narrow": 28}
"""The least room that report.css leaves for each of the two time axes."""


def write_report(folder: Path, target: Path | None = None) -> Path:
    """Write the page, by default into `public/`, and return where it is."""
    published = Published(folder)
    target, page = target or published.folder / "report.html", _page(published)
    try:
        with naming_full_disk(target):
            target.write_text(page, encoding="utf-8")
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Name another file with --out.") from None
    return target


def _page(published: Published) -> str:
    """Return the page. Everything from the study is escaped."""
    public, rows = published.public_study, published.estimates + published.provisional
    terms, plan = public.terms, public.plan
    timeline = Timeline(public.epochs, published.closed, rows[-1]["epoch"] if rows else 0, public.utc_offset)
    metrics, names = [], [keys["name"] for keys in public.metrics]
    for number, name in enumerate(names):
        own = (row for row in rows if len(plan.per_metric) == 1 or row.get("metric", names[0]) == name)
        metrics.append(MetricSection(published, number, own, timeline))
    amendments = [(new.first, changes_in_words(old, new, names, timeline.noun)) for old, new in pairwise(plan.editions)]
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_template),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {"as_typed": as_typed, "spread": spread, "source_hash": _source_hash}
    time_axes = [(name, room, time_ticks(timeline, room)) for name, room in _AXIS_CHARACTERS.items() if rows]
    environment.globals |= {"timeline": timeline, "time_axes": time_axes, "size": SIZE, "counted": counted}
    environment.globals |= {"fewest_users": FEWEST_USERS, "most_values": MOST_VALUES}
    return environment.get_template("page.html").render(
        terms=terms,
        plan=plan.at(timeline.last),
        amendments=amendments,
        metrics=metrics,
        incidents=incidents_of(metrics, published.closed),
        changes_from=published.changes_from,
        delta=terms.get("delta", Study.model_fields["delta"].default),
        method=Method(plan, [row for metric in metrics for row in metric.rows], timeline),
        is_from_devices=published.is_from_devices,
        style=_template("report.css"),
        script=_template("hover.js"),
    )


def _template(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text("utf-8")


def _source_hash(source: str) -> str:
    """Return what lets an inline script or style pass the Content-Security-Policy."""
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
