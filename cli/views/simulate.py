"""What `simulate` prints."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, astuple, dataclass

from ldpstream.analysis.simulation.baselines import CLAIRVOYANT, LDP_IDS, MEMOIZED, PANELS, SPLIT, TREE
from ldpstream.analysis.simulation.scenarios import (
    EXPECTED,
    SampleScenario,
    Sizes,
    read_series,
    series_scenario,
    workload_scenario,
)
from ldpstream.analysis.simulation.trials import OURS, Scenario, Scores, Trial, score, simulate
from ldpstream.analysis.simulation.workloads import WORKLOADS
from ldpstream.cli import terminal
from ldpstream.cli.progress_bar import progress_bar
from ldpstream.cli.views.wording.metrics import if_named, json_of_metrics
from ldpstream.cli.views.wording.units import amount, duration, size, unit_of, with_range
from ldpstream.pipelines.progress import OnProgress, Progress
from ldpstream.protocol.accountant import rounded_up
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.wording import counted
from ldpstream.schemas.study import Metric, Study

_NOT_PRIVATE = "This output is made from true values. It is not private: do not publish it if they are real."
_METHODS = {
    PANELS[0]: "ask each user once",
    PANELS[1]: "ask each user once, and smooth *",
    PANELS[2]: "ask each user once, and smooth between changes *",
    SPLIT: "ask everyone always, splitting ε, and smooth *",
    LDP_IDS[0]: "LDP-IDS, distribution (Ren et al. 2022)",
    LDP_IDS[1]: "LDP-IDS, absorption (Ren et al. 2022)",
    TREE: "binary tree (Erlingsson et al. 2019)",
    MEMOIZED: "repeat a remembered answer **",
    CLAIRVOYANT: "be told when changes come ***",
}
_FOOTNOTES = {
    PANELS[1]: "* Tuned afterwards, knowing the truth, so it would do worse in practice.",
    MEMOIZED: "** Does not keep to ε over time: when a user's answer changes, everyone sees that the value did.",
    CLAIRVOYANT: "*** Not possible in practice. It is here as a yardstick.",
}


@dataclass(frozen=True)
class Data:
    """What to simulate on. With none of the three, it is data that fits [expect]."""

    workload: str | None
    sample: Sequence[str]
    series: str | None


def show_simulation(study: Study, data: Data, sizes: Sizes, seeds: int, as_json: bool) -> None:
    """Run the trials for each metric, on its share of the users, and print every method's error."""
    study = study.latest
    if study.names_metrics and not (study.users or data.sample):
        study = study.with_users(WORKLOADS.get(data.workload or "", WORKLOADS["sharp"]).users)
    facts, methods = [], set[str]()
    for metric in study.all_metrics:
        name, own = metric.name, study.alone(metric)
        with progress_bar("Preparing the data") as progress:
            (described, scenario_for), trials = _scenarios(study, metric, data, sizes), []
            for seed in range(seeds):
                scenario = scenario_for(seed)
                trials.append(_trial(own if data.sample else _unclamped(own), scenario, seed, seeds, name, progress))
        scores, users, epochs = score(trials, metric.statistic.width), scenario.users, len(scenario.truth)
        facts.append(asdict(scores) | {"name": name, "users": users, "epochs": epochs, "private": False})
        methods |= scores.methods.keys()
        if not as_json:
            crowd = counted(users, "user") + if_named(study, " for this metric")
            _show(own, scores, f"{name}: on {described}, with {crowd} over {duration(own.epochs, epochs)}")
    if not as_json:
        terminal.explain(*(note for method, note in _FOOTNOTES.items() if method in methods))
        terminal.section("What to do next:", *_next_steps(data))
    terminal.warn(_NOT_PRIVATE)
    if as_json:
        terminal.print_json(json_of_metrics(study, facts))


def _unclamped(study: Study) -> Study:
    """Return a study of one metric without its user_range, since made-up rates are shares of that range already."""
    return study.model_copy(update={"statistic": study.statistic.model_copy(update={"user_range": None})})


def _trial(study: Study, scenario: Scenario, seed: int, seeds: int, name: str, progress: OnProgress) -> Trial:
    stage, epochs = f"{name}: trial {seed + 1} of {seeds}", len(scenario.truth)
    return simulate(
        study, scenario, seed, on_epoch=lambda epoch: progress(Progress(stage, seed * epochs + epoch, seeds * epochs))
    )


def _show(study: Study, scores: Scores, setting: str) -> None:
    statistic, ours = study.all_metrics[0].statistic, scores.methods[OURS]
    subject = with_range(statistic.scored_subject, statistic)
    ranked = sorted(scores.methods.items(), key=lambda method: method[1].mean_error)
    rival, theirs = next(method for method in ranked if method[0] not in (OURS, MEMOIZED, CLAIRVOYANT))
    terminal.explain(
        f"{setting}, {subject} was off by {amount(statistic, ours.mean_error)} on average, and by "
        f"{size(statistic, ours.worst_error)} at worst.",
        f"The margin of error averaged ±{amount(statistic, scores.width / 2)}. It is meant to hold the truth for 95% "
        f"of estimates, and did for {scores.coverage:.1%}.",
        f"The best other way to keep to ε = {rounded_up(study.epsilon)} was off by "
        f"{amount(statistic, theirs.mean_error)} on average ({_METHODS[rival]}).",
    )
    if scores.outrun:
        terminal.explain(
            f"In {scores.outrun} of {counted(scores.trials, 'trial')} there were more changes than the study provides "
            'for, so later ones showed late or never. Use calibration = "adaptive", which does not run out.'
        )
    typical = f"the median of {scores.trials} trials" if scores.trials > 1 else "from one trial"
    terminal.explain("", f"Errors in {unit_of(statistic)}, {typical}:")
    rows = [[_METHODS.get(name, name), *(size(statistic, error) for error in astuple(each))] for name, each in ranked]
    terminal.table(["method", "average", "worst"], rows, left=["method"])


def _next_steps(data: Data) -> Iterator[str]:
    if not data.sample:
        yield "Real users may behave otherwise. Try a file of your own events with --sample FILE."
    yield "If the error is too large, `ldpstream plan STUDY --target-error 1%` says what a smaller one takes."


def _scenarios(whole: Study, metric: Metric, data: Data, sizes: Sizes) -> tuple[str, Callable[[int], Scenario]]:
    """Return words for the data, and a function that makes one metric's scenario for a seed."""
    study = whole.alone(metric)
    if sum(map(bool, vars(data).values())) > 1:
        raise InputError("Give either --workload, --sample or --series, and not several.")
    if data.sample:
        if sizes.events:
            raise InputError("--events is for made-up users. Those of --sample have their own events.")
        real = SampleScenario(whole, data.sample, sizes, metric.number)
        return "your sample", lambda seed: real
    if data.series:
        series = read_series(data.series)
        if study.epochs.count not in (None, len(series)):
            terminal.warn(
                f"{data.series} has {len(series):,} rows, and the study makes {study.epochs.count:,} estimates, so the "
                f"shorter is followed. For a fair comparison, set epochs.count = {len(series)}."
            )
        return "your series", lambda seed: series_scenario(study, series, seed, sizes)
    kind = f"(the workload {data.workload})" if data.workload else "of the kind that it expects"
    return f"made-up data {kind}", lambda seed: workload_scenario(study, data.workload or EXPECTED, seed, sizes)
