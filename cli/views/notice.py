"""What `audit --notice` prints: a notice for the people whose events a study reads, in words that they know.

Every line must be true of any deployment of the study. The study file does not say whether a gateway or the devices
add the noise, so where that matters and is not known, both are worded, each under its own "If".
"""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Literal, TypeAlias
from zoneinfo import ZoneInfo

from ldpstream.cli import terminal
from ldpstream.cli.views.wording.units import every
from ldpstream.protocol.accountant import rounded_up
from ldpstream.protocol.user.values import COMPARISONS, Condition
from ldpstream.protocol.wording import as_typed, counted
from ldpstream.schemas.column_names import overlap
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.exposures import exposures_if_missing, protected_columns, public_columns
from ldpstream.schemas.study import Metric, Study

Setup: TypeAlias = Literal["gateway", "devices"]

_IF: dict[Setup, str] = {
    "gateway": "If the noise is added on our servers",
    "devices": "If the noise is added on your device",
}
_WHO_SEES: dict[Setup, str] = {
    "gateway": "We receive your events as they are, with your id, and add the noise on our servers. So the noise "
    "protects you from those who read the statistics, and not from us or from those who run our servers.",
    "devices": "Your events stay on your device, which adds the noise itself. We receive your noisy answers, your id, "
    "your network address, when your device connects, and what is listed as not protected.",
}
_MOST_VALUES_SHOWN = 8
_NEARLY_SURE = 99
"""In percent. A limit on certainty that is higher than this is no comfort, and the notice says so."""


def show_notice(study: Study, loss: float, setup: Setup | None, as_json: bool) -> None:
    """Print the notice, given the most ε that a user can lose. What its publisher should know goes to stderr."""
    setups = [setup] if setup else list(_IF)
    sections = {
        "What is collected": [_collected(study)],
        "What it is used for": [
            *map(_measured, study.all_metrics),
            f"An estimate is about many users together, and one is made {every(study.epochs)}.",
        ],
        "What is protected, and how well": list(_protected(study, loss)),
        "What is not protected": list(_not_protected(study)),
        "Who sees what": [*_for_setups(_WHO_SEES, setups), *_published(study)],
        "For how long": [
            _period(study.epochs),
            *_for_setups(_kept(study), setups),
            "Our backups and logs may keep what we receive for longer. What is published stays public.",
        ],
    }
    title = f"Privacy notice for the statistics {study.name!r}"
    if as_json:
        terminal.print_json({"title": title, "sections": sections})
    else:
        terminal.explain(title)
        for heading, points in sections.items():
            terminal.section(f"{heading}:", *points)
    terminal.warn(" ".join(_before_publishing(setup)))


def _before_publishing(setup: Setup | None) -> Iterator[str]:
    yield "Before you publish this notice, add who you are, and how to opt out or be forgotten."
    if setup is None:
        yield (
            'The study file does not say where the noise is added: keep the "If" lines that apply, or give the '
            "study's output folder with --out."
        )
    yield "Unless you use --keep-reports, take out the line on publishing answers."


def _for_setups(lines: dict[Setup, str], setups: list[Setup]) -> list[str]:
    """Return the line for the one setup that is known, or else each with its condition."""
    return [lines[each] if len(setups) == 1 else f"{_IF[each]}: {lines[each]}" for each in setups]


def _collected(study: Study) -> str:
    details = [*protected_columns(study), *(name for metric in study.all_metrics for name in metric.where)]
    return (
        "An id that stands for you, when you are active, and these details of what you do (your events): "
        f"{_listed([*details, *study.segments])}."
    )


def _measured(metric: Metric) -> str:
    """Return what a metric estimates, as a sentence."""
    keys = vars(metric.statistic)
    test = Condition(keys.get("one_of"), {key: keys[key] for key in COMPARISONS if keys.get(key) is not None})
    what = metric.statistic.description(has_column=True).format(value=repr(metric.column), condition=_condition(test))
    among = f", among events in which {_where(metric)}" if metric.where else ""
    return f"To estimate {what[0].lower()}{what[1:]}{among}."


def _where(metric: Metric) -> str:
    return " and ".join(f"{name!r} is {_condition(condition)}" for name, condition in metric.where.items())


def _condition(condition: Condition) -> str:
    """Return what a cell must be, to follow the word "is"."""
    parts = [f"{key.replace('_', ' ')} {as_typed(limit)}" for key, limit in condition.limits.items()]
    for negation, values in (("", condition.one_of), ("not ", condition.none_of)):
        if values:
            more = len(values) - _MOST_VALUES_SHOWN
            shown = " or ".join(map(repr, values[:_MOST_VALUES_SHOWN]))
            parts.append(f"{negation}{shown}" + (f" or one of {more:,} more" if more > 0 else ""))
    return " and ".join(parts) or "true"


def _protected(study: Study, loss: float) -> Iterator[str]:
    public = public_columns(study)
    filters = [name for metric in study.all_metrics for name in metric.where]
    hidden = [name for name in [*protected_columns(study), *filters] if not any(overlap(name, each) for each in public)]
    noise = "Random noise is added to each person's answers before they are counted (local differential privacy)."
    if not hidden:
        yield f"{noise} But here it protects none of your details in full: see what is not protected."
        return
    yield f"{noise} That protects your {_listed(hidden)}."
    # The chance of any output moves by a factor of at most e^ε, so by Bayes's rule even odds become at most e^ε to 1.
    surest = math.ceil(100 / (1 + math.exp(-loss)))
    belief = "could become almost certain, so the protection is weak"
    if surest <= _NEARLY_SURE:
        belief = f"could become at most {surest}% sure"
    yield (
        "Suppose that someone is torn, 50 to 50, between two guesses about those details of yours. From all the noisy "
        f"answers and statistics, over the whole time, they {belief}. (The technical measure is ε = "
        f"{rounded_up(loss)}; less is more private.)"
    )
    yield "That limit is for one id. It starts again if you get a new id, or if the record of your answers is lost."


def _not_protected(study: Study) -> Iterator[str]:
    yield "That you take part, and when you are active."
    if study.segments:
        yield f"Your {_listed(list(study.segments))}, and anything that can be told from that."
    public_filters = (metric for metric in study.all_metrics if metric.where and not metric.private_filter)
    yield from dict.fromkeys(f"Whether and when you have an event in which {_where(each)}." for each in public_filters)
    if missing := [each.column for each in exposures_if_missing(study)]:
        yield f"Whether and when your events have any {_listed(missing, 'or')} at all."


def _published(study: Study) -> Iterator[str]:
    groups = f", in all and by {_listed(list(study.segments))}" if study.segments else ""
    yield f"Anyone may see the statistics, and exactly how many users took part{groups}."
    named = "without" if study.segments else "with"
    yield f"Your noisy answers may be published too, {named} your id. The protection above allows for that."


def _period(epochs: Epochs) -> str:
    if epochs.rounds:
        return f"Collection lasts for {epochs.rounds * epochs.count:,} rounds." if epochs.count else "No end is set."
    if epochs.count:
        return f"Collection starts on {_day(epochs, 1)}, and is over by {_day(epochs, epochs.count + 1)}."
    return f"Collection starts on {_day(epochs, 1)}, and no end is set."


def _day(epochs: Epochs, epoch: int) -> str:
    """Return when an epoch starts, in the study's time zone: "3 March 2025", with the time unless it is midnight."""
    start, zone = epochs.start_of(epoch), epochs.timezone or "UTC"
    assert isinstance(start, datetime)
    local = start.astimezone(ZoneInfo(zone))
    time = f", {local:%H:%M} {zone}" if local.hour or local.minute else ""
    return f"{local.day} {local:%B %Y}{time}"


def _kept(study: Study) -> dict[Setup, str]:
    """Return what each setup stores of a user, and until when."""
    days = math.ceil(study.input.keep_rejected / timedelta(days=1))
    expiry = f"the first time that we process events after {counted(days, 'day')}" if days else "at once"
    return {
        "gateway": "We keep totals of your events until their statistics are published. Your id, a record of your "
        "answers, and for some users an earlier average of their events, stay until we delete them. Events that could "
        f"not be used are deleted {expiry}.",
        "devices": "Your device keeps your id, totals of your events, and a record of your answers, until its data is "
        "cleared. Our collector keeps what it receives until its statistics are final.",
    }


def _listed(columns: list[str], conjunction: str = "and") -> str:
    """Return names as "'a', 'b' and 'c'". Quoting them keeps a line break in one from starting a line of the notice."""
    *others, last = map(repr, dict.fromkeys(columns))
    return f"{', '.join(others)} {conjunction} {last}" if others else last
