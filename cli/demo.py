"""What `demo` prints."""

from pathlib import Path

from ldpstream.analysis.demo import BAD_RELEASE, FIX, USERS, write_demo
from ldpstream.analysis.report.page import write_report
from ldpstream.cli import terminal
from ldpstream.pipelines.batch import Request, run_batch
from ldpstream.pipelines.launch import beam_options
from ldpstream.schemas import load_study

_STORY = {1: "first estimate", BAD_RELEASE: "bad release", FIX: "fix"}


def show_demo(folder: Path, page: Path | None) -> None:
    """Make the telemetry, run the Beam job on it, and print the estimate beside the truth."""
    with terminal.progress() as progress:
        progress("Making up crash telemetry")
        truth = write_demo(folder)
        study = load_study(folder / "study.toml")
        request = Request(study, [str(folder / "events.parquet")], str(folder / "out"), beam_options([]))
        estimates = run_batch(request, progress, terminal.warn).estimates
    rows, errors = [], []
    for row, true in zip(estimates, truth, strict=True):
        if row.estimate is None:
            continue
        errors.append(abs(row.estimate - true))
        if row.updated or row.epoch % 5 == 0 or {row.epoch, row.epoch + 1} & _STORY.keys():
            voted = ["users voted to update"] * (row.updated and row.epoch > 1)
            note = ": ".join(filter(None, [_STORY.get(row.epoch), *voted]))
            interval = f"{row.low:.3f} to {row.high:.3f}"
            rows.append([str(row.epoch), f"{true:.3f}", f"{row.estimate:.3f}", interval, note])
    terminal.say(
        f"The share of sessions that crash, on {USERS:,} devices over {len(truth)} days. "
        f"Each device spends ε = {study.epsilon:g} in all."
    )
    terminal.table(["day", "truth", "estimate", "95% interval", ""], rows, left=[""])
    terminal.say(f"Mean absolute error over all days: {sum(errors) / len(errors):.4f}.")
    terminal.say(f"Report: {write_report(folder / 'out', page)}")
