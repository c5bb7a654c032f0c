"""From a study to the plan that applications ship."""

from functools import lru_cache
from itertools import groupby, pairwise

from ldpstream.schemas.compiled_plan import Calendar, CompiledPlan, FieldTest, MetricRules, Rules
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.notices import plan_hash
from ldpstream.schemas.statistic import Condition
from ldpstream.schemas.study import Study


def rules_of(study: Study) -> Rules:
    """Return the part that needs no planner."""
    study.require_fit_for_devices()
    metrics = (_metric(*each) for each in zip(study.metric_names, study.shares, study.per_metric, strict=True))
    return Rules(study.fingerprint, _calendar(study.epochs), tuple(metrics))


@lru_cache(maxsize=4)
def compiled(study: Study) -> CompiledPlan:
    """Return all that a device needs."""
    rules, plans = rules_of(study), study.plan().per_metric
    hashes = tuple(map(plan_hash, plans))
    return CompiledPlan(rules.fingerprint, rules.epochs, rules.metrics, study.name, study.epsilon, plans, hashes)


def _metric(name: str, share: float, own: Study) -> MetricRules:
    statistic = own.statistic
    return MetricRules(
        name=name,
        kind=statistic.kind,
        share=share,
        value=own.input.value,
        fill=own.input.fill,
        bounds=statistic.value_bounds,
        test=_test(statistic),
        where={field: _test(condition) for field, condition in (statistic.where or {}).items()},
        edges=statistic.edges or (),
        dictionary=statistic.dictionary,
        longest=statistic.longest,
    )


def _test(condition: Condition) -> FieldTest:
    return FieldTest(condition.one_of, condition.limits)


@lru_cache(maxsize=4)
def _calendar(epochs: Epochs) -> Calendar:
    edges = epochs.edges
    if not epochs.is_calendar:
        return Calendar(edges[0], ((epochs.last, edges[1] - edges[0]),))
    runs = groupby(end - start for start, end in pairwise(edges))
    return Calendar(edges[0], tuple((len(list(run)), length) for length, run in runs))
