"""From a study to the plan that applications ship."""

from dataclasses import replace
from functools import lru_cache
from itertools import groupby, pairwise

from ldpstream.schemas.bulletins import plan_hash
from ldpstream.schemas.compiled_plan import Calendar, CompiledPlan, MetricRules, Rules
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.study import Study


def rules_of(study: Study) -> Rules:
    """Return how a device adds its events up, which takes no calibration to work out."""
    study.require_fit_for_devices()
    first_shares = study.questions[0].shares
    metrics = tuple(MetricRules.of(replace(m, share=first_shares.get(m.number, 0.0))) for m in study.all_metrics)
    return Rules(study.fingerprint, _calendar(study.epochs), metrics, by_value=study.by_value)


@lru_cache(maxsize=4)
def compiled(study: Study) -> CompiledPlan:
    """Return all that a device needs."""
    rules, plan = rules_of(study), study.plan()
    plans, editions = plan.metrics or (plan,), plan.editions if study.amendments else ()
    hashes = tuple(map(plan_hash, plans))
    has_not = any(each.none_of for metric in study.all_metrics for each in metric.where.values())
    needs_format_2 = editions or has_not or any(own.private_filter or own.per_user for own in plans)
    named = rules.fingerprint, rules.epochs, rules.metrics, study.name
    return CompiledPlan(
        *named,
        study.epsilon,
        plans,
        hashes,
        2 if needs_format_2 else 1,
        editions,
        unlinked=study.is_adaptive,
        by_value=rules.by_value,
    )


@lru_cache(maxsize=4)
def _calendar(epochs: Epochs) -> Calendar:
    edges = epochs.edges
    if not epochs.is_calendar:
        return Calendar(edges[0], ((epochs.last, edges[1] - edges[0]),))
    runs = groupby(end - start for start, end in pairwise(edges))
    return Calendar(edges[0], tuple((len(list(run)), length) for length, run in runs))
