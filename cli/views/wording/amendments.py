"""What `plan`, `run` and `audit` say of a study's amendments and focuses: what they change, and what that costs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from ldpstream.protocol.parts.editions import Edition, Focus
from ldpstream.protocol.schedule import tuning
from ldpstream.schemas.history import changes_in_words, focus_in_words
from ldpstream.schemas.study import Study

_NOTICEABLE = 0.005


@dataclass(frozen=True)
class AmendmentFacts:
    """One amendment. These are keys of `plan --json` and `audit --json`."""

    number: int
    epoch: int
    """The first to which it applies."""
    changes: list[str]
    error_factors: dict[str, float | None]
    """For each metric that goes on, how many times as large its errors become. None if the study had ended."""


def amendment_facts(study: Study) -> list[AmendmentFacts]:
    """Return the facts of each amendment."""
    names, facts = [metric.name for metric in study.all_metrics], []
    for number, (before, after) in enumerate(pairwise(study.editions), start=1):
        kept = (metric for metric in after.deal.shares if metric in before.deal.shares)
        factors = {names[metric]: _error_factor(before, after, metric) for metric in kept}
        facts.append(AmendmentFacts(number, after.first, changes_in_words(before, after, names), factors))
    return facts


def amendments_in_words(study: Study, after: int = 0, *, with_costs: bool = True) -> Iterator[str]:
    """Yield a line for each focus of the top part and each amendment, or only for those that begin after an epoch."""
    names, editions = [metric.name for metric in study.all_metrics], study.editions
    for focus in editions[0].focus if editions and not after else ():
        cost = f" {_cost_of_focus(study, focus, editions[0])}" if with_costs else ""
        yield f"From the start, a focus for {names[focus.metric]}: {focus_in_words(focus)}.{cost}"
    for each in (each for each in amendment_facts(study) if each.epoch > after):
        before, edition = editions[each.number - 1 : each.number + 1]
        when = f"epoch {each.epoch}" + ("" if study.epochs.rounds else f" ({study.epochs.as_written(each.epoch)})")
        costs = [_cost(name, factor) for name, factor in each.error_factors.items()]
        costs += [
            _cost_of_focus(study, focus, edition) for focus in edition.focus[len(before.focus) :] if focus.answers
        ]
        line = f"Amendment {each.number}, from {when}: {'; '.join(each.changes) or 'no change'}."
        yield " ".join([line, *dict.fromkeys(costs), "It spends no more ε."]) if with_costs else line


def _error_factor(before: Edition, after: Edition, metric: int) -> float | None:
    """Errors go as one over the root of an epoch's answers, and those as the metric's share over the epochs left."""
    old, new = (_epochs_left(edition, after.first) for edition in (before, after))
    return math.sqrt(before.deal.shares[metric] / after.deal.shares[metric] * new / old) if old > 0 else None


def _epochs_left(edition: Edition, epoch: int) -> float:
    """Return the time over which a user who came at the start spreads its chance (`Reserve.epochs_left`)."""
    return edition.horizon - epoch + 1 if edition.has_end else max(2 * edition.horizon - epoch + 1, epoch - 1)


def _cost(name: str, factor: float | None) -> str:
    if factor is None:
        return "By then the study has ended, and has asked nearly all its users: expect wide margins."
    if abs(factor - 1) < _NOTICEABLE:
        return f"The errors of {name} stay as they are."
    return f"The errors of {name} become about {abs(factor - 1):.0%} {'larger' if factor > 1 else 'smaller'}."


def _cost_of_focus(study: Study, focus: Focus, edition: Edition) -> str:
    name = study.all_metrics[focus.metric].name
    if focus.only_new:
        most = (1 - tuning.MOST_FOR_NEW_VALUES) ** -0.5 - 1
        return f"New values take at most a third of the answers of {name}, which costs its errors up to {most:.0%}."
    if not study.users:
        return f"Those answers come from the users of {name}. With --users, `plan` says what that costs."
    values = next(column.values for column in edition.segments if column.name == focus.column)
    answers = focus.answers * (len(values) if values and not focus.value else 1)
    taken = min(tuning.MOST_OF_A_SEGMENT, answers / (study.users * edition.deal.shares[focus.metric]))
    cost = (1 - taken) ** -0.5 - 1
    return f"The focus takes {taken:.0%} of the users of {name}, whose later errors are {cost:.0%} larger."
