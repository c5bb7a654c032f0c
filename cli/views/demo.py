"""What `demo` prints."""

from pathlib import Path

from ldpstream.analysis.report.page import write_report
from ldpstream.analysis.simulation.demo import BAD_RELEASE, FIX, USERS, write_demo
from ldpstream.cli import terminal
from ldpstream.cli.progress_bar import progress_bar
from ldpstream.pipelines.batch import Request, run_batch
from ldpstream.pipelines.launch import beam_options
from ldpstream.protocol.accountant import rounded_up
from ldpstream.schemas import load_study

_STORY = {1: "first estimate", BAD_RELEASE: "bad release", FIX: "fix"}


def show_demo(folder: Path, page: Path | None) -> None:
    """Make the telemetry, run the Beam job on it, and print the estimate beside the truth."""
    with progress_bar("Starting") as progress:
        truth = write_demo(folder, progress)
        study = load_study(folder / "study.toml")
        request = Request(study, [str(folder / "events.parquet")], str(folder / "out"), beam_options([]))
        estimates = run_batch(request, progress, terminal.warn).estimates
    rows, errors = [], []
    for row, true in zip(estimates, truth, strict=True):
        if row.estimate is None:
            continue
        errors.append(abs(row.estimate - true))
        if row.updated or row.epoch % 5 == 0 or {row.epoch, row.epoch + 1} & _STORY.keys():
            detected = "change detected" if row.updated and row.epoch > 1 else None
            note = ": ".join(filter(None, [_STORY.get(row.epoch), detected]))
            interval = f"{row.low:.1%} to {row.high:.1%}"
            rows.append([str(row.epoch), f"{true:.1%}", f"{row.estimate:.1%}", interval, note])
    terminal.explain(
        f"The share of sessions that crash, on {USERS:,} made-up devices. The estimates are made from randomized "
        f"answers alone, and each device has one privacy budget, ε = {rounded_up(study.epsilon)}, for all "
        f"{len(truth)} days."
    )
    terminal.table(["day", "truth", "estimate", "95% interval", ""], rows, left=[""])
    terminal.say(
        f"Over all days, the estimate was off by {100 * sum(errors) / len(errors):.2f} percentage points on average.",
        f"Report: {write_report(folder / 'out', page)}",
    )
    terminal.explain("Next, `ldpstream init FILE` drafts a study from your own events.")
