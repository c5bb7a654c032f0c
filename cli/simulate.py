"""What `simulate` prints."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

from ldpstream.analysis.simulation.scenarios import EXPECTED, SampleScenario, Sizes, series_scenario, workload_scenario
from ldpstream.analysis.simulation.series import read_series
from ldpstream.analysis.simulation.trials import Scenario, Scores, score, simulate
from ldpstream.analysis.simulation.workloads import WORKLOADS
from ldpstream.cli import terminal
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Study

_SUBJECTS = {"frequency": "the share of one frequent item in ", "distribution": "the share of one bin in "}
_NOT_PRIVATE = "This output is made from true values. It is not private: do not publish it if they are real."


@dataclass(frozen=True)
class Data:
    """What to simulate on. With none of the three, it is data that fits [expect]."""

    workload: str | None
    sample: Sequence[str]
    series: str | None


def show_simulation(study: Study, data: Data, sizes: Sizes, seeds: int, as_json: bool) -> None:
    """Run the trials for each metric, on its share of the users, and print every method's error."""
    if study.metrics and not (study.users or data.sample):
        study = study.with_users(WORKLOADS.get(data.workload or "", WORKLOADS["sharp"]).users)
    facts = []
    for number, (name, own) in enumerate(zip(study.metric_names, study.per_metric, strict=True)):
        (described, scenario_for), trials = _scenarios(study, number, data, sizes), []
        with terminal.progress() as progress:
            for seed in range(seeds):
                progress(f"Trial {seed + 1} of {seeds}")
                trials.append(simulate(own if data.sample else _unclamped(own), scenario := scenario_for(seed), seed))
        scores, users, epochs = score(trials, own.statistic.width), scenario.users, len(scenario.truth)
        facts.append(asdict(scores) | {"name": name, "users": users, "epochs": epochs, "private": False})
        if not as_json:
            subject = f"{name}, " * bool(study.metrics) + _SUBJECTS.get(own.statistic.kind, "")
            _show(own, scores, f"{subject}{described}, with {users:,} users over {epochs:,} epochs")
    terminal.warn(_NOT_PRIVATE)
    if as_json:
        print(json.dumps(facts[0] | ({"metrics": facts} if study.metrics else {}), indent=2))


def _unclamped(study: Study) -> Study:
    """Made-up rates are shares of user_range already."""
    return study.model_copy(update={"statistic": study.statistic.model_copy(update={"user_range": None})})


def _show(study: Study, scores: Scores, subject: str) -> None:
    seeds = scores.trials
    terminal.say(f"Absolute error on {subject}; the median of {seeds} trial{'s' * (seeds > 1)}:")
    ranked = sorted(scores.methods.items(), key=lambda method: method[1].mean_error)
    rows = [[name, f"{each.mean_error:.4f}", f"{each.worst_error:.4f}"] for name, each in ranked]
    terminal.table(["method", "mean", "worst epoch"], rows, left=["method"])
    provided = "" if study.is_adaptive else f" of {study.plan().updates}"
    terminal.say(
        f"ldpstream used {scores.updates:g}{provided} updates. Its intervals were {scores.width:.2g} "
        f"wide on average, and held the truth in {scores.coverage:.1%} of epochs."
    )
    if scores.outrun:
        terminal.say(f'The plan was outrun in {scores.outrun} of {seeds}: try calibration = "adaptive".')


def _scenarios(whole: Study, metric: int, data: Data, sizes: Sizes) -> tuple[str, Callable[[int], Scenario]]:
    """Return words for the data, and what makes it for a seed."""
    study = whole.per_metric[metric]
    if sum(map(bool, vars(data).values())) > 1:
        raise InputError("Give either --workload, --sample or --series, and not several.")
    if data.sample:
        if sizes.events:
            raise InputError("--events is for made-up users. Those of --sample have their own events.")
        real = SampleScenario(whole, data.sample, sizes, metric)
        return "your sample", lambda seed: real
    if data.series:
        series = read_series(data.series)
        if study.epochs.count not in (None, len(series)):
            terminal.warn(
                f"{data.series} has {len(series):,} rows, and the study {study.epochs.count:,} epochs, so the shorter "
                f"is followed. For a fair comparison, set epochs.count = {len(series)}."
            )
        return "your series", lambda seed: series_scenario(study, series, seed, sizes)
    described = f"the workload {data.workload}" if data.workload else "data made to fit [expect]"
    return described, lambda seed: workload_scenario(study, data.workload or EXPECTED, seed, sizes)
