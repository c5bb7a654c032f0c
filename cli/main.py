"""Commands and their arguments. Each imports what it needs when it runs, so that --help is quick."""

import errno
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ldpstream.cli import terminal
from ldpstream.protocol.errors import InputError

app = typer.Typer(
    help="Track telemetry for years while each user keeps one local differential privacy budget.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # it would print local variables, and with them raw values
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
_RUN_FLAGS = ("--out", "--key", "--until", "--keep-reports", "--shards")


@app.command(context_settings={"ignore_unknown_options": True})
def run(
    study_file: StudyFile,
    rest: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT... [BEAM OPTIONS]",
            help="Avro, Parquet, CSV or JSON Lines files, folders or globs; then Beam's own options.",
        ),
    ],
    out: Annotated[str, typer.Option(metavar="DIR", help="The output folder. A later run goes on from it.")],
    key: Annotated[
        str | None, typer.Option(metavar="FILE", help="32 random bytes. Without it, a key is made in DIR.")
    ] = None,
    until: Annotated[
        int | None, typer.Option(metavar="EPOCH", help="Close epochs through this one. It cannot be undone.")
    ] = None,
    keep_reports: Annotated[
        bool, typer.Option("--keep-reports", help="Also publish every randomized message.")
    ] = False,
    shards: Annotated[
        int | None, typer.Option(metavar="N", help="Process users in N groups. It changes no result.")
    ] = None,
) -> None:
    """Read event files, and publish an estimate for each complete epoch."""
    from ldpstream.schemas import load_study

    study = load_study(study_file)
    terminal.warn(*study.plan().warnings)
    first_flag = next((place for place, word in enumerate(rest) if word.startswith("-")), len(rest))

    from ldpstream.cli.outcome import show_outcome
    from ldpstream.pipelines.batch import Request, run_batch
    from ldpstream.pipelines.launch import beam_options

    options = beam_options(rest[first_flag:], _RUN_FLAGS)
    if first_flag == 0:
        raise InputError("No input was given. Name the event files after the study file.")
    request = Request(study, rest[:first_flag], out, options, key, until, keep_reports, shards)
    with terminal.progress() as progress:
        outcome = run_batch(request, progress)
    show_outcome(request, outcome)


@app.command()
def query(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="An output folder, or just its public/.")],
    items: Annotated[list[str], typer.Argument(metavar="ITEM...", help="Any strings. Put -- before one like -1.")],
    epoch: Annotated[int | None, typer.Option(metavar="N", help="The default is the last closed epoch.")] = None,
    as_json: AsJson = False,
) -> None:
    """Ask a study of frequencies what share of events some items had."""
    from ldpstream.cli.query import show_query

    show_query(folder, items, epoch, as_json)


@app.command()
def audit(study_file: StudyFile, as_json: AsJson = False) -> None:
    """Show the most privacy that any user can lose over the whole study."""
    from ldpstream.cli.audit import show_audit
    from ldpstream.schemas import load_study

    show_audit(load_study(study_file), as_json)


@app.command()
def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep the study, events and results in this new folder."),
    ] = None,
) -> None:
    """Follow made-up crash telemetry through a bad release and its fix."""
    from ldpstream.cli.demo import show_demo

    if out is None:
        with tempfile.TemporaryDirectory() as folder:
            show_demo(Path(folder))
    elif out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} is already there. Give the demo a new or empty folder.")
    else:
        out.mkdir(parents=True, exist_ok=True)
        show_demo(out)


def main() -> None:
    """Exit with 0 when done, 2 when the user's input or settings are wrong, and 1 otherwise."""
    terminal.set_up()
    try:
        app(prog_name="ldpstream")
    except InputError as error:
        terminal.fail(str(error))
        sys.exit(2)
    except OSError as error:
        terminal.fail(str(error))
        sys.exit(2 if error.errno in (errno.EACCES, errno.ENOTDIR) else 1)
