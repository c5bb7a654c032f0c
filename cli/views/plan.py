"""What `plan` prints."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from ldpstream.analysis.planning.forecast import Forecast, forecast
from ldpstream.analysis.planning.requirements import FEWEST_USERS, Needs, needs
from ldpstream.cli import terminal
from ldpstream.cli.progress_bar import progress_bar
from ldpstream.cli.views.wording.caveats import clamping, unprotected
from ldpstream.cli.views.wording.roles import roles_in_words
from ldpstream.cli.views.wording.target_error import TargetError, parse_target_error
from ldpstream.cli.views.wording.units import (
    amount,
    counted,
    duration,
    epoch_defined,
    every,
    figures,
    in_units,
    range_of,
    subject_of,
    unit_of,
)
from ldpstream.pipelines.progress import OnProgress
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.calibrations.tuned import GUESSED_EVENTS, Design
from ldpstream.schemas.study import Study

_SUPPOSED_USERS = (10_000, 100_000, 1_000_000)


@dataclass(frozen=True)
class _Metric:
    name: str
    share: float
    study: Study
    outlooks: dict[int, Forecast]
    """By the whole study's number of users."""
    target: float | None
    needs: Needs | None

    @property
    def outlook(self) -> Forecast:
        """With several sizes, the middle one's."""
        return list(self.outlooks.values())[len(self.outlooks) // 2]

    @property
    def cost(self) -> float:
        """How much larger the other metrics' errors are for giving this one its users."""
        return (1 - self.share) ** -0.5 - 1 if self.share < 1 else 0.0

    def facts(self) -> dict[str, object]:
        """With several sizes, the range holds them all."""
        ranges = [end for outlook in self.outlooks.values() for end in outlook.error_range or ()]
        return {
            "name": self.name,
            "share": self.share,
            "cost_to_others": self.cost,
            **asdict(self.outlook),
            "error_range": [min(ranges), max(ranges)] if ranges else None,
            "sizes": [{"users": users} | asdict(outlook) for users, outlook in self.outlooks.items()],
            "roles": [asdict(role.budget) | {"epsilon": role.total} for role in audit(self.study.plan()).roles],
            "needs": self.needs and asdict(self.needs),
        }


def show_plan(study: Study, target_text: str | None, as_json: bool) -> None:
    """Print what to expect of a study. If it does not say how many users it has, do so for several sizes."""
    target = None if target_text is None else parse_target_error(target_text, study)
    with progress_bar("Forecasting") as progress:
        metrics = [_metric(study, number, target, progress) for number in range(len(study.per_metric))]
    if as_json:
        facts = [metric.facts() for metric in metrics]
        print(json.dumps(facts[0] | ({"metrics": facts} if study.metrics else {}), indent=2))
        return
    terminal.explain(*(line for metric in metrics for line in _answer(metric)), "", _terms(study))
    if target:
        for metric in metrics:
            _show_needs(study, metric, target)
    if study.calibration != "paper":
        _show_errors(study, metrics)
    if study.calibration == "tuned":
        _show_delays(study, metrics[0].outlook)
    terminal.section("Bear in mind:", *_caveats(study, metrics), *clamping(study), *unprotected(study))
    terminal.section("What to do next:", *_next_steps(study, has_target=target is not None))
    terminal.section(f'How it works (calibration = "{study.calibration}"):', *_method(study, metrics))


def _metric(study: Study, number: int, target: TargetError | None, progress: OnProgress) -> _Metric:
    name, share, own = study.metric_names[number], study.shares[number], study.per_metric[number]
    sizes = [study.users] if study.users else _SUPPOSED_USERS
    outlooks = {users: forecast(study.with_users(users).per_metric[number]) for users in sizes}
    error = target.for_statistic(own.statistic) if target else None
    if target and error is None:
        terminal.warn(target.why_not(name, own.statistic))
    return _Metric(name, share, own, outlooks, error, None if error is None else needs(own, error, share, progress))


def _answer(metric: _Metric) -> Iterator[str]:
    study, statistic, (users, outlook) = metric.study, metric.study.statistic, next(iter(metric.outlooks.items()))
    subject = subject_of(statistic) + f" (whose range is {range_of(statistic)})" * (statistic.kind == "mean")
    start = f"{metric.name}: with {counted(users, 'user')},"
    if study.calibration == "paper":
        yield (
            f"{start} {subject} is off by at most {amount(statistic, outlook.error)}, as long as it changes no more "
            f"than {counted(outlook.changes, 'time')}. That is a proven bound, which fails with a chance of at most "
            f"{100 * study.delta:g}%."
        )
    else:
        most, best = list(metric.outlooks.items())[-1]
        larger = f" With {most:,}, expect {figures(in_units(statistic, best.error))}." * (most > users)
        yield f"{start} expect {subject} to be off by about {amount(statistic, outlook.error)} on average.{larger}"
    hopeless = [users for users, outlook in metric.outlooks.items() if outlook.hopeless]
    if hopeless and study.calibration == "paper":
        yield 'That is more than the whole range, so it promises nothing. Use calibration = "adaptive" instead.'
    elif hopeless:
        yield (
            f"With {counted(hopeless[-1], 'user')} the results would be mostly noise: the error is as large as the "
            "changes that you would want to see. It takes more users, or a larger privacy budget."
        )


def _terms(study: Study) -> str:
    epochs, budget = study.epochs, f"Each user has one privacy budget, ε = {rounded_up(study.epsilon)}"
    span = duration(epochs, epochs.span)
    if epochs.count:
        return f"{epoch_defined(epochs)} The study has {counted(epochs.count, 'epoch')}. {budget}, for all {span}."
    return f"{epoch_defined(epochs)} The study has no end. {budget}, paced to last about {span} (the horizon)."


def _show_needs(study: Study, metric: _Metric, target: TargetError) -> None:
    if metric.target is None or metric.needs is None:
        return
    statistic = metric.study.statistic
    goal = f"{in_units(statistic, metric.target):,.6g}"
    if statistic.kind != "mean":
        goal += " percentage point" + "s" * (goal != "1")
    elif target.is_percent:
        goal += f" ({target.number:g}% of the range, {range_of(statistic)})"
    goal = f"{'a bound' if study.calibration == 'paper' else 'an average error'} of {goal}"
    goal += f" in {metric.name}" * bool(study.metrics)
    if not (options := list(_options(study, metric, metric.needs))):
        terminal.explain("", f"No single change to the study reaches {goal}. Change several things, or accept more.")
    elif study.users and metric.outlook.error <= metric.target and not metric.outlook.hopeless:
        terminal.section(f"The study already reaches {goal}. It still would with any one of these:", *options)
    else:
        terminal.section(f"For {goal}, you need{' any one of these' * (len(options) > 1)}:", *options)


def _options(study: Study, metric: _Metric, wanted: Needs) -> Iterator[str]:
    if wanted.users and wanted.users <= math.ceil(FEWEST_USERS / metric.share):
        yield f"{wanted.users:,} users (the forecast does not go below that: local privacy needs a crowd)"
    elif wanted.users:
        step = 10 ** (len(str(wanted.users)) - 2)
        yield f"about {math.ceil(wanted.users / step) * step:,} users"
    if wanted.epsilon:
        cost = ", which protects users less" * (wanted.epsilon > study.epsilon)
        yield f"a privacy budget of ε = {wanted.epsilon:g}{cost}"
    if wanted.epoch_factor and wanted.epoch_factor > 1:
        fewer = math.ceil(study.epochs.span / wanted.epoch_factor)
        key = "count" if study.epochs.count else "horizon"
        yield f"epochs of {duration(study.epochs, wanted.epoch_factor)}, with epochs.{key} = {fewer}"
    if wanted.events_per_epoch:
        yield f"{counted(wanted.events_per_epoch, 'event')} from each user {every(study.epochs)}"


def _show_errors(study: Study, metrics: list[_Metric]) -> None:
    units = dict.fromkeys(unit_of(statistic) for statistic in study.statistics)
    unit = next(iter(units)) if len(units) == 1 else "percentage points, or for a mean in the value's own units"
    terminal.explain("", f"The error depends on how the true value moves. In {unit}, if it:")
    changes = metrics[0].outlook.changes if study.is_adaptive else Design.of(study.setting).changes
    supposed = f"jumps {counted(changes, 'time')}" + " and drifts" * (study.setting.drift and not study.is_adaptive)
    rows = [
        [
            *[metric.name] * bool(study.metrics),
            f"{users:,}",
            *(
                figures(in_units(metric.study.statistic, error))
                for error in sorted([outlook.error, *(outlook.error_range or ())])
            ),
        ]
        for metric in metrics
        for users, outlook in metric.outlooks.items()
    ]
    headings = [*["metric"] * bool(study.metrics), "users", "never moves", supposed, f"moves {every(study.epochs)}"]
    terminal.table(headings, rows, left=["metric"])
    terminal.explain(
        f"The forecast at the top supposes that it {supposed}. These are averages: some estimates are several times "
        "as far off, above all just after a change. Each is published with its own margin of error."
    )


def _show_delays(study: Study, outlook: Forecast) -> None:
    slow = {each.epochs: each.change for each in outlook.panel_noticed}
    quick = {each.epochs: min(each.change, slow.get(each.epochs, math.inf)) for each in outlook.noticed}
    columns = {"smallest change": slow}
    if quick:
        columns = {f"for the first {counted(outlook.changes, 'change')}": slow | quick, "for later ones": slow}
    rows = [
        [
            duration(study.epochs, wait),
            *(
                figures(in_units(study.statistic, sizes[wait])) if wait in sizes else "none"
                for sizes in columns.values()
            ),
        ]
        for wait in sorted(slow | quick)
    ]
    if rows:
        terminal.explain("", f"The smallest change that shows nine times in ten, in {unit_of(study.statistic)}:")
        terminal.table(["within", *columns], rows)


def _caveats(study: Study, metrics: list[_Metric]) -> Iterator[str]:
    for metric in metrics:
        yield from _discovery(metric, f"For {metric.name}, with" if study.metrics else "With")
    if study.calibration == "paper":
        for each in metrics[0].outlook.noticed:
            yield f"A change of less than {amount(study.statistic, each.change)} may go unnoticed."
    if study.expect.active is None:
        yield (
            f"This supposes that every user is active {every(study.epochs)}. If not, count only those who are, or set "
            "expect.active to their share."
        )
    if study.calibration != "paper" and study.setting.events_per_epoch is None:
        yield (
            f"It supposes {GUESSED_EVENTS} events from each user {every(study.epochs)}. If not, set "
            "expect.events_per_epoch."
        )
    if study.calibration == "tuned":
        yield (
            "This calibration relies on `users` and on the guesses under [expect], and cannot correct them later. "
            'If you are unsure of them, use calibration = "adaptive".'
        )
    if not study.epochs.count:
        yield "Once most users have stayed for longer than the horizon, errors and margins of error grow."
    if study.segments:
        yield "In a segment that has a tenth of the users, errors are about three times as large."


def _discovery(metric: _Metric, opening: str) -> Iterator[str]:
    for users, outlook in metric.outlooks.items():
        if (found := outlook.discovered) is None:
            continue
        start = f"{opening} no dictionary and {counted(users, 'user')},"
        if found.lasting is None:
            yield f"{start} no item is found reliably. List the items in `dictionary`, or lower `longest`."
            continue
        at_once = f"it takes {figures(100 * found.at_once)}%" if found.at_once else "no share is enough"
        yield (
            f"{start} an item is found nine times in ten if it keeps a share of {figures(100 * found.lasting)}% "
            f"of events. To be found within {duration(metric.study.epochs, 1)}, {at_once}."
        )


def _next_steps(study: Study, *, has_target: bool) -> Iterator[str]:
    if not study.users:
        yield "Add --users N for your own number of users."
    if not has_target:
        yield "Add --target-error 1%, or any other error, to see what it takes to reach it."
    yield "`ldpstream simulate` measures the error on test data, and `ldpstream audit` shows what is protected."


def _method(study: Study, metrics: list[_Metric]) -> Iterator[str]:
    for metric in metrics if len(metrics) > 1 else ():
        yield (
            f"{metric.name} gets {metric.share:.0%} of the users, "
            f"which makes the others' errors {metric.cost:.0%} larger."
        )
    yield from roles_in_words(study, study.plan())
    if study.calibration == "tuned" and metrics[0].outlook.updates == 1:
        yield "No users are set aside to watch for changes: in this study, larger samples give a smaller error."
