"""What `simulate` prints."""

import json
from collections.abc import Sequence
from dataclasses import asdict

from ldpstream.analysis.simulation.scenarios import EXPECTED, SampleScenario, workload_scenario
from ldpstream.analysis.simulation.trials import score, simulate
from ldpstream.cli import terminal
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Study

_NOT_PRIVATE = "This output is made from true values. It is not private: do not publish it if they are real."


def show_simulation(study: Study, workload: str | None, sample: Sequence[str], seeds: int, as_json: bool) -> None:
    """Run the trials, and print every method's error."""
    if workload and sample:
        raise InputError("Give either --workload or --sample, not both.")
    real, trials = SampleScenario(study, sample) if sample else None, []
    with terminal.progress() as progress:
        for seed in range(seeds):
            progress(f"Trial {seed + 1} of {seeds}")
            trials.append(simulate(study, real or workload_scenario(study, workload or EXPECTED, seed), seed))
    scores = score(trials, study.statistic.width)
    terminal.warn(_NOT_PRIVATE)
    if as_json:
        print(json.dumps(asdict(scores) | {"private": False}, indent=2))
        return
    data = "your sample" if sample else f"the workload {workload}" if workload else "data made to fit [expect]"
    subject = "the share of one frequent item in " * (study.statistic.kind == "frequency")
    terminal.say(f"Absolute error on {subject}{data}; the median of {seeds} trial{'s' * (seeds > 1)}:")
    ranked = sorted(scores.methods.items(), key=lambda method: method[1].mean_error)
    rows = [[name, f"{each.mean_error:.4f}", f"{each.worst_error:.4f}"] for name, each in ranked]
    terminal.table(["method", "mean", "worst epoch"], rows, left=["method"])
    terminal.say(
        f"ldpstream used {scores.updates:g} of {study.plan().updates} updates. Its intervals were {scores.width:.2g} "
        f"wide on average, and held the truth in {scores.coverage:.1%} of epochs."
    )
    if scores.outrun:
        terminal.say(f"The plan was outrun in {scores.outrun} of {seeds}: raise expect.changes, or set expect.drift.")
