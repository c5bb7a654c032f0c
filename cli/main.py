"""The entry point: which commands there are, in the order that a newcomer needs them, and the exit status."""

import errno
import sys
import tempfile
from collections.abc import Callable

import typer

from ldpstream.cli import terminal
from ldpstream.cli.commands import devices, gateway, getting_started, planning, results, upkeep
from ldpstream.cli.commands.layout import Command, Overview
from ldpstream.cli.process import collect_garbage_seldom
from ldpstream.protocol.errors import FULL_DISK, InputError, Unreachable

_COMMANDS: dict[str, dict[str, Callable[..., None]]] = {
    "Get started": {"demo": getting_started.demo, "init": getting_started.init, "check": getting_started.check},
    "Before you spend any privacy budget": {
        "plan": planning.plan,
        "simulate": planning.simulate,
        "audit": planning.audit,
    },
    "Measure from raw events, on a machine that you trust": {"run": gateway.run, "stream": gateway.stream},
    "Or measure on devices, so that no server sees a raw value": {
        "compile": devices.compile_plan,
        "serve": devices.serve,
        "tally": devices.tally,
    },
    "Read the results": {
        "report": results.report,
        "compare": results.compare,
        "rollup": results.rollup,
        "query": results.query,
    },
    "Look after a running study": {"status": results.status, "forget": upkeep.forget, "rekey": upkeep.rekey},
}
_TAKE_BEAM_OPTIONS = {"run", "stream", "tally"}

app = typer.Typer(
    cls=Overview,
    help="Track telemetry for years while each user keeps one local differential privacy budget, ε.\n\n"
    "A study is what you track: a rate, a mean, a distribution or the most frequent items, described in a small file. "
    "It gets one estimate, with a margin of error, for each epoch: a day, or another period that you choose.",
    epilog="Start with `ldpstream demo`. For a command's flags and an example, add --help: `ldpstream plan --help`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # it would print local variables, and with them raw values
    rich_markup_mode=None,
)
for heading, commands in _COMMANDS.items():
    for name, command in commands.items():
        settings = {"ignore_unknown_options": name in _TAKE_BEAM_OPTIONS}
        app.command(name, cls=Command, rich_help_panel=heading, context_settings=settings)(command)


def main() -> None:
    """Exit with 0 when done, 2 when the user's input or settings are wrong, and 1 otherwise."""
    collect_garbage_seldom()
    terminal.set_up()
    try:
        app(prog_name="ldpstream")
    except InputError as error:
        terminal.fail(str(error))
        sys.exit(2)
    except Unreachable as error:
        terminal.fail(f"{str(error).rstrip('.')}. Nothing is lost. Run this again.")
        sys.exit(1)
    except OSError as error:
        if error.errno in FULL_DISK:
            place = error.filename or f"a temporary file in {tempfile.gettempdir()}"
            terminal.fail(f"Cannot write {place}: {error.strerror}. Nothing is lost. Make room, and run this again.")
        else:
            terminal.fail(str(error))
        sys.exit(2 if error.errno in (errno.EACCES, errno.ENOTDIR, errno.ENOENT) else 1)
