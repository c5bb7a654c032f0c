"""Shows long work's progress on a terminal."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from ldpstream.cli import terminal
from ldpstream.pipelines.progress import OnProgress, Progress, unwatched


@contextmanager
def progress_bar(first_stage: str) -> Iterator[OnProgress]:
    """Yield a function that shows progress. The bar is on stderr, only if that is a terminal, and is then erased."""
    console = terminal.error_console()
    # FORCE_COLOR makes rich take a log for a terminal.
    if not sys.stderr.isatty() or console.is_dumb_terminal:
        yield unwatched
        return
    bar = _Bar(Progress(first_stage))
    with Live(bar, console=console, transient=True, redirect_stdout=False, refresh_per_second=8):
        yield bar.show


class _Bar:
    """One line of progress. Rich's own cannot go back from a known total to an unknown one, as work in stages does."""

    def __init__(self, progress: Progress) -> None:
        self._latest, self._began, self._spinner = progress, time.monotonic(), Spinner("line")

    def show(self, progress: Progress) -> None:
        self._latest = progress

    def __rich__(self) -> Table:
        latest, line = self._latest, Table.grid(padding=(0, 1))
        line.add_row(
            self._spinner,
            Text(terminal.printable(latest.stage), no_wrap=True, overflow="ellipsis"),
            ProgressBar(latest.total or None, latest.done, width=24),
            f"{min(100, 100 * latest.done // latest.total)}%" if latest.total else "",
            str(timedelta(seconds=int(time.monotonic() - self._began))),
        )
        return line
