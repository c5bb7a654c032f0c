"""What `plan` prints. The parts that depend on the calibration are in `wording/calibrations.py`."""

import math
from collections.abc import Iterator
from dataclasses import asdict

from ldpstream.analysis.planning.detection import detection
from ldpstream.analysis.planning.forecast import Outlook
from ldpstream.analysis.planning.requirements import FEWEST_USERS, Requirements, requirements
from ldpstream.cli import terminal
from ldpstream.cli.progress_bar import progress_bar
from ldpstream.cli.views.wording.amendments import amendment_facts, amendments_in_words
from ldpstream.cli.views.wording.calibrations import WORDINGS, Wording
from ldpstream.cli.views.wording.detection import WantedChange, detection_in_words
from ldpstream.cli.views.wording.metrics import clamping, if_named, json_of_metrics, unprotected
from ldpstream.cli.views.wording.target_error import TargetError, parse_target_error
from ldpstream.cli.views.wording.units import duration, epoch_defined, every, figures, with_range
from ldpstream.pipelines.progress import OnProgress
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.estimators.ratios import cost_of_private_filter
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.segments import FEWEST_USERS as FEWEST_IN_A_SEGMENT
from ldpstream.protocol.wording import counted
from ldpstream.schemas.study import Metric, Study

_WITH_A_VALUE = (0.9, 0.7, 0.3)
"""The shares of active users for which the cost of a private filter is given."""


def show_plan(whole: Study, target_text: str | None, as_json: bool, change: WantedChange | None = None) -> None:
    """Print what to expect of a study after its last amendment: for its number of users, or else for several."""
    study = whole.latest
    target = None if target_text is None else parse_target_error(target_text, study)
    share, sizes = (change.share(study), list(map(change.in_units, study.all_metrics))) if change else (1.0, [])
    with progress_bar("Forecasting") as progress:
        detected = [
            detection(study, m, *own, share, progress) for m, own in zip(study.all_metrics, sizes, strict=False)
        ]
        outlooks = [Outlook.of(study, metric) for metric in study.all_metrics]
        required = [_required(study, metric, target, progress) if target else None for metric in study.all_metrics]
    plan = study.plan()
    if as_json:
        facts = [_facts(study, plan, *pair) for pair in zip(outlooks, required, strict=True)]
        for own, found in zip(facts, detected, strict=False):
            own["detect"] = asdict(found)
        amendments = {"amendments": list(map(asdict, amendment_facts(whole)))} if whole.amendments else {}
        terminal.print_json(json_of_metrics(study, facts) | amendments)
        return
    wording = WORDINGS[study.calibration](study)
    terminal.explain(*(line for outlook in outlooks for line in _headline(wording, outlook)), "", _terms(study))
    heading = "The forecast is for the study after its last amendment:" if whole.amendments else "Focus:"
    terminal.section(heading, *amendments_in_words(whole))
    terminal.section("How much one epoch's figure rests on:", *_answers(study, plan, outlooks))
    for outlook, wanted in zip(outlooks, required, strict=True):
        if target and wanted:
            _show_requirements(wording, outlook, target, wanted)
    for metric, found in zip(study.all_metrics, detected, strict=False):
        terminal.section(*detection_in_words(study, metric, found))
    wording.show_details(outlooks)
    terminal.section("Bear in mind:", *_caveats(wording, outlooks), *clamping(study), *unprotected(study))
    terminal.section("What to do next:", *_next_steps(study, has_target=target is not None))
    method = [*_shares(study), *wording.roles(plan), *wording.choices(outlooks[0])]
    terminal.section(f'How it works (calibration = "{study.calibration}"):', *method)


def _required(study: Study, metric: Metric, target: TargetError, progress: OnProgress) -> Requirements | None:
    """Return what a metric needs to reach the target, or warn that the target makes no sense for it."""
    if target.fits(metric.statistic):
        return requirements(study, metric, target.error_in(metric.statistic), progress)
    terminal.warn(target.why_not(metric))
    return None


def _facts(study: Study, plan: Plan, outlook: Outlook, required: Requirements | None) -> dict[str, object]:
    """Return one metric's JSON. With several sizes, the forecast is the middle one's, and its range holds them all."""
    metric, ends = outlook.metric, [end for each in outlook.by_users.values() for end in each.error_range or ()]
    sizes = [
        asdict(each) | {"means_little": outlook.sufficiency(study, plan, users).means_little}
        for users, each in outlook.by_users.items()
    ]
    return {
        "name": metric.name,
        "share": metric.share,
        "cost_to_others": _cost_to_others(metric),
        **({"cost_of_private_filter": _costs_of_filter(study, metric)} if metric.private_filter else {}),
        **sizes[len(sizes) // 2],
        "error_range": [min(ends), max(ends)] if ends else None,
        "sizes": [{"users": users} | each for users, each in zip(outlook.by_users, sizes, strict=True)],
        "roles": [asdict(role.budget) | {"epsilon": role.total} for role in audit(study.alone(metric).plan()).roles],
        "needs": required and asdict(required),
    }


def _cost_to_others(metric: Metric) -> float:
    """Return how much larger the other metrics' errors are for giving this one its users. Errors go as 1/√users."""
    return (1 - metric.share) ** -0.5 - 1 if metric.share < 1 else 0.0


def _costs_of_filter(study: Study, metric: Metric) -> dict[float, float]:
    """Return the factor by which a private filter raises the error, for some shares of users who have a value."""
    return {share: cost_of_private_filter(metric.statistic.domain, study.epsilon, share) for share in _WITH_A_VALUE}


def _private_filter(study: Study, metric: Metric) -> str:
    (most, least_cost), *others = _costs_of_filter(study, metric).items()
    return (
        f"private_filter hides who has a value{if_named(study, f' for {metric.name}')}, at a cost that the forecast "
        f"leaves out. Errors are up to {least_cost:.2f} times as large if {most:.0%} of the active users have one, "
        + " and ".join(f"{cost:.1f} times if {share:.0%} do" for share, cost in others)
        + "."
    )


def _headline(wording: Wording, outlook: Outlook) -> Iterator[str]:
    statistic, users = outlook.metric.statistic, counted(min(outlook.by_users), "user")
    expectation = wording.expectation(with_range(statistic.subject, statistic), outlook)
    yield f"{outlook.metric.name}: with {users}, {expectation}"
    if too_few := [users for users, each in outlook.by_users.items() if each.hopeless]:
        yield wording.hopeless.format(users=counted(too_few[-1], "user"))


def _answers(study: Study, plan: Plan, outlooks: list[Outlook]) -> Iterator[str]:
    """Yield each metric's answers in an epoch, at each size, and what to do if its figures would mean little."""
    scarce = None
    for outlook in outlooks:
        for users in outlook.by_users:
            found = outlook.sufficiency(study, plan, users)
            line = f"With {counted(users, 'user')}, {found.metric} gets {found.answers_in_words} {every(study.epochs)}"
            if found.has_wide_intervals:
                line += f", and its 95% interval spans about {found.interval_width:.0%} of the range"
            yield f"{line}: one epoch's figure means little." if found.means_little else f"{line}."
            scarce = found if found.means_little else scarce
    if scarce:
        yield f"Read many epochs together, or choose {scarce.remedies(plan)}."
    if scarce and study.is_adaptive and study.expect.active is None:
        yield (
            "Users who come less often answer too. To count them, give all users as `users`, and set expect.active to "
            "the share who are active in an epoch."
        )


def _small_segments(study: Study) -> Iterator[str]:
    """Yield how large a segment must be to be published, if any column takes values as they come."""
    if columns := [name for name, values in study.segments.items() if values == "any"]:
        metric = min(study.all_metrics, key=lambda each: each.share)
        setting = study.setting_of(metric)
        active = setting.users * setting.active
        of_all = f" {metric.name} has about {counted(round(active), 'user')} in an epoch." if active else ""
        yield (
            f"A value of {' or '.join(columns)} is too small to be published, and counts as `other`, in an epoch in "
            f"which fewer than {FEWEST_IN_A_SEGMENT} of a metric's users have it.{of_all}"
        )


def _terms(study: Study) -> str:
    epochs, budget = study.epochs, f"Each user has one privacy budget, ε = {rounded_up(study.epsilon)}"
    span = duration(epochs, epochs.span)
    if epochs.count:
        return f"{epoch_defined(epochs)} The study has {counted(epochs.count, 'epoch')}. {budget}, for all {span}."
    return f"{epoch_defined(epochs)} The study has no end. {budget}, paced to last about {span} (the horizon)."


def _show_requirements(wording: Wording, outlook: Outlook, target: TargetError, wanted: Requirements) -> None:
    study, metric, expected = wording.study, outlook.metric, outlook.middle
    goal = f"{wording.measure} of {target.in_words(metric.statistic)}{if_named(study, f' in {metric.name}')}"
    if not (options := list(_options(study, metric, wanted))):
        terminal.explain("", f"No single change to the study reaches {goal}. Change several things, or accept more.")
    elif study.users and expected.error <= target.error_in(metric.statistic) and not expected.hopeless:
        terminal.section(f"The study already reaches {goal}. It still would with any one of these:", *options)
    else:
        terminal.section(f"For {goal}, you need{' any one of these' if len(options) > 1 else ''}:", *options)


def _options(study: Study, metric: Metric, wanted: Requirements) -> Iterator[str]:
    if wanted.users and wanted.users <= math.ceil(FEWEST_USERS / metric.share):
        yield f"{wanted.users:,} users (the forecast does not go below that: local privacy needs a crowd)"
    elif wanted.users:
        step = 10 ** (len(str(wanted.users)) - 2)
        yield f"about {math.ceil(wanted.users / step) * step:,} users"
    if wanted.epsilon:
        cost = ", which protects users less" if wanted.epsilon > study.epsilon else ""
        yield f"a privacy budget of ε = {wanted.epsilon:g}{cost}"
    if wanted.epoch_factor and wanted.epoch_factor > 1:
        fewer = math.ceil(study.epochs.span / wanted.epoch_factor)
        key = "count" if study.epochs.count else "horizon"
        yield f"epochs of {duration(study.epochs, wanted.epoch_factor)}, with epochs.{key} = {fewer}"
    if wanted.events_per_epoch:
        yield f"{counted(wanted.events_per_epoch, 'event')} from each user {every(study.epochs)}"


def _caveats(wording: Wording, outlooks: list[Outlook]) -> Iterator[str]:
    for outlook in outlooks:
        yield from _discovery(wording.study, outlook)
        if outlook.metric.private_filter:
            yield _private_filter(wording.study, outlook.metric)
    yield from wording.caveats(outlooks[0])
    if not wording.study.epochs.count:
        yield "Once most users have stayed for longer than the horizon, errors and margins of error grow."
    if wording.study.segments:
        yield "In a segment that has a tenth of the users, errors are about three times as large."
    yield from _small_segments(wording.study)


def _discovery(study: Study, outlook: Outlook) -> Iterator[str]:
    """Yield how common an item must be to be found, if the metric's items are to be discovered."""
    for users, each in outlook.by_users.items():
        if (found := each.discovered) is None:
            continue
        opening = if_named(study, f"For {outlook.metric.name}, with", otherwise="With")
        start = f"{opening} no dictionary and {counted(users, 'user')},"
        if found.lasting is None:
            yield f"{start} no item is found reliably. List the items in `dictionary`, or lower `longest`."
            continue
        at_once = f"it takes {figures(100 * found.at_once)}%" if found.at_once else "no share is enough"
        yield (
            f"{start} an item is found nine times in ten if it keeps a share of {figures(100 * found.lasting)}% "
            f"of events. To be found within {duration(study.epochs, 1)}, {at_once}."
        )


def _next_steps(study: Study, *, has_target: bool) -> Iterator[str]:
    if not study.users:
        yield "Add --users N for your own number of users."
    if not has_target:
        yield "Add --target-error 1%, or any other error, to see what it takes to reach it."
    yield "`ldpstream simulate` measures the error on test data, and `ldpstream audit` shows what is protected."


def _shares(study: Study) -> Iterator[str]:
    for metric in study.all_metrics:
        if cost := _cost_to_others(metric):
            share = f"{metric.share:.0%} of the users"
            yield f"{metric.name} gets {share}, which makes the others' errors {cost:.0%} larger."
