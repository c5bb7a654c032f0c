"""What `status` prints."""

import sys
from dataclasses import asdict
from datetime import UTC, datetime

from prometheus_client import generate_latest

from ldpstream.cli import terminal
from ldpstream.cli.buckets import public_copy
from ldpstream.cli.views.wording.estimates import answers_in_words
from ldpstream.storage.gauges import ResultGauges
from ldpstream.storage.published import Published
from ldpstream.storage.status import Status, read_status
from ldpstream.transforms.files.beam_files import durable_files, locate

_MOST_ROWS = 10


def status_of(folder: str) -> Status:
    """Return where the study in an output folder stands now."""
    return read_status(durable_files(folder), locate(folder), datetime.now(UTC))


def show_gauges(folder: str) -> None:
    """Print the latest estimates and alerts in Prometheus's text format."""
    with public_copy(folder) as (local, _):
        sys.stdout.buffer.write(generate_latest(ResultGauges(Published(local))))
    sys.stdout.flush()


def show_status(folder: str, as_json: bool) -> bool:
    """Print where a study stands, and return whether all is well."""
    status = status_of(folder)
    if as_json:
        terminal.print_json(asdict(status))
    else:
        _show(status)
    terminal.warn(*status.warnings, *status.problems)
    return not status.problems


def _show(status: Status) -> None:
    terminal.explain(
        "For your eyes only: this is not private.",
        "An epoch is the period that gets one estimate. It takes rows while it is open, and is published as it closes.",
        f"{status.name}: {terminal.out_of(status.closed, status.epochs)} epochs are closed.",
        status.waiting_for or "The study has finished.",
    )
    closed = [[str(epoch), "closed", f"{users:,}", ""] for epoch, users in status.turnout.items()]
    still_open = [[str(each.epoch), "open", f"{each.users:,}", f"{each.rows:,}"] for each in status.open_epochs]
    if rows := closed[-_MOST_ROWS:] + still_open[:_MOST_ROWS]:
        terminal.table(["epoch", "state", "users (about)", "rows kept"], rows, left=["state"])
    terminal.explain(*answers_in_words(status.answers), *status.advice, *status.small_segments)
    terminal.say(
        f"Rows that came after their epoch was closed: {status.late_rows:,}.",
        *(f"Withdrawn: {path}" for path in status.withdrawn_files[-_MOST_ROWS:]),
        f"Files taken: {status.files_taken:,}, of which {len(status.open_files):,} can still be withdrawn.",
        *(f"  {path}" for path in status.open_files[:_MOST_ROWS]),
    )
    if (more := len(status.open_files) - _MOST_ROWS) > 0:
        terminal.say(f"  and {more:,} more, which --json lists")
