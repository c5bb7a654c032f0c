"""Messages and progress. Users' text is never read as markup."""

import io
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

_CONTROLS = {code: f"\\x{code:02x}" for code in [*range(32), *range(127, 160)] if chr(code) != "\n"}


def set_up() -> None:
    """Quieten Beam, whose errors also arrive as exceptions, and survive a terminal that lacks ε."""
    logging.basicConfig(level=logging.CRITICAL)
    for name in ("", "apache_beam"):
        logging.getLogger(name).addFilter(lambda record: record.levelno >= logging.CRITICAL)
    for handler in logging.getLogger().handlers:
        handler.setLevel(logging.CRITICAL)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def _console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(*lines: str) -> None:
    """Print results."""
    for line in lines:
        _console().print(line.translate(_CONTROLS), soft_wrap=True)


def warn(*warnings: str) -> None:
    """Print things that the user should know, and that do not stop the command."""
    for warning in warnings:
        _console(stderr=True).print(f"Warning: {warning}".translate(_CONTROLS), style="yellow", soft_wrap=True)


def fail(message: str) -> None:
    """Print why the command stopped."""
    _console(stderr=True).print(f"Error: {message}".translate(_CONTROLS), style="red", soft_wrap=True)


def table(headings: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[str] = ()) -> None:
    """Print a table, with columns aligned to the right unless named in `left`."""
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in headings:
        grid.add_column(heading, justify="left" if heading in left else "right", overflow="fold")
    for row in rows:
        grid.add_row(*(cell.translate(_CONTROLS) for cell in row))
    _console().print(grid)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that announces a step: with a spinner on a terminal, or as a line in a log."""
    console = _console(stderr=True)
    if not console.is_terminal:
        yield lambda step: console.print(f"{step}...", soft_wrap=True)
        return
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as display:
        task = display.add_task("Checking the input")
        yield lambda step: display.update(task, description=step)


def out_of(part: int, whole: int | None) -> str:
    """Return "3 of 10", or just "3" where there is no end."""
    return f"{part:,} of {whole:,}" if whole else f"{part:,}"
