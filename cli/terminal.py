"""Prints prose, warnings and tables. Text from a study or its input is never read as markup or as a command."""

import io
import json
import logging
import sys
import textwrap
from collections.abc import Sequence
from functools import cache

from rich import box
from rich.console import Console
from rich.table import Table

from ldpstream.protocol.errors import OPERATOR_LOG

_CONTROLS = {code: f"\\x{code:02x}" for code in [*range(32), *range(127, 160)] if chr(code) != "\n"}
_WIDEST_PROSE = 100
_BULLET = "  - "
_UNBROKEN_EQUALS = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


def set_up() -> None:
    """Quieten Beam, whose errors also arrive as exceptions, and survive a terminal that lacks ε."""
    logging.basicConfig(level=logging.CRITICAL)
    for name in ("", "apache_beam"):
        logging.getLogger(name).addFilter(lambda record: record.levelno >= logging.CRITICAL)
    for handler in logging.getLogger().handlers:
        handler.setLevel(logging.CRITICAL)
    operator = logging.getLogger(OPERATOR_LOG)
    operator.setLevel(logging.WARNING)
    operator.handlers = [_Warnings()]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def printable(text: str) -> str:
    """Return text with its control characters spelled out, so that it cannot command the terminal."""
    return text.translate(_CONTROLS)


def _console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


@cache
def error_console() -> Console:
    """Return the one console for stderr. A progress bar shares it, so that warnings appear above the bar."""
    return _console(stderr=True)


def _wrapped(text: str, console: Console) -> str:
    """On a terminal, break lines between words. In a log, a sentence stays on one line, where grep finds it."""
    text = printable(text)
    if not console.is_terminal:
        return text
    indent = " " * len(_BULLET) if text.startswith(_BULLET) else ""
    width = max(2 * len(_BULLET), min(console.width, _WIDEST_PROSE))
    text = text.replace(" = ", _UNBROKEN_EQUALS)
    lines = textwrap.fill(text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
    return lines.replace(_UNBROKEN_EQUALS, " = ")


def say(*lines: str) -> None:
    """Print lines as they are, with no wrapping, so that a path or a command in one can be copied."""
    for line in lines:
        _console().print(printable(line), soft_wrap=True)


def explain(*paragraphs: str) -> None:
    """Print paragraphs, wrapped if this is a terminal."""
    console = _console()
    for paragraph in paragraphs:
        console.print(_wrapped(paragraph, console), soft_wrap=True)


def print_json(facts: object) -> None:
    """Print what --json asks for."""
    print(json.dumps(facts, indent=2))


def section(heading: str, *points: str) -> None:
    """Print a blank line, a heading and a list, unless the list is empty."""
    if points:
        explain("", heading, *(_BULLET + point for point in points))


def warn(*warnings: str) -> None:
    """Print things that the user should know, and that do not stop the command."""
    for warning in warnings:
        error_console().print(_wrapped(f"Warning: {warning}", error_console()), style="yellow", soft_wrap=True)


def fail(message: str) -> None:
    """Print why the command stopped."""
    error_console().print(printable(f"Error: {message}"), style="red", soft_wrap=True)


def table(headings: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[str] = ()) -> None:
    """Print a table, with columns aligned to the right unless named in `left`."""
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in headings:
        grid.add_column(printable(heading), justify="left" if heading in left else "right", overflow="fold")
    for row in rows:
        grid.add_row(*(printable(cell) for cell in row))
    _console().print(grid)


def out_of(part: int, whole: int | None) -> str:
    """Return "3 of 10", or just "3" where there is no end."""
    return f"{part:,} of {whole:,}" if whole else f"{part:,}"
