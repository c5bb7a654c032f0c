"""`demo`, `init` and `check`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ldpstream.cli.commands.parameters import AsJson, Inputs, StudyFile, study_at
from ldpstream.protocol.errors import InputError


def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep the study file, the events and the results in this new folder."),
    ] = None,
) -> None:
    """See it work on made-up crash telemetry.

    Follows a crash rate through a bad release and its fix, prints the private estimates beside the truth, and writes
    a report: ldpstream-demo.html, or one in the folder that --out names.

    \b
    Example:
      ldpstream demo --out demo
    """
    from ldpstream.cli.views.demo import show_demo

    if out is None:
        with tempfile.TemporaryDirectory() as folder:
            show_demo(Path(folder), Path("ldpstream-demo.html"))
    elif out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} is already there. Give the demo a new or empty folder.")
    else:
        out.mkdir(parents=True, exist_ok=True)
        show_demo(out, None)


def init(
    events: Inputs,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The study file to write.")] = Path("study.toml"),
    separator: Annotated[str | None, typer.Option(metavar="TEXT", help="What separates cells, if unusual.")] = None,
    header: Annotated[str | None, typer.Option(metavar="A,B,C", help="The columns, if no line names them.")] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The text's encoding, such as cp1252, if it is not Unicode.")
    ] = None,
    in_list: Annotated[
        str | None, typer.Option("--events", metavar="PATH", help="In nested JSON, the list that holds the events.")
    ] = None,
    from_path: Annotated[
        str | None, typer.Option(metavar="PATTERN", help="Take columns from the files' names, as in {user}.csv.")
    ] = None,
) -> None:
    """Draft a study file from your event files.

    A study file says what to measure, how often, and with what privacy budget. The draft guesses it from the names
    and types of the columns, and marks the lines that you should edit.

    \b
    Example:
      ldpstream init 'events/*.csv' --out study.toml
    """
    from ldpstream.cli.views.init import write_draft

    keys: dict[str, object] = {"separator": separator, "encoding": encoding, "events": in_list, "from_path": from_path}
    write_draft(events, out, keys | {"header": header and [name.strip() for name in header.split(",")]})


def check(study_file: StudyFile, inputs: Inputs, as_json: AsJson = False) -> None:
    """Show how your event files would be read.

    Counts the users and the rows that a run would take, and says which rows it would reject, and why. It spends no
    privacy budget and stores nothing. Its output is not private: do not publish it.

    \b
    Example:
      ldpstream check study.toml 'events/*.csv'
    """
    from ldpstream.cli.views.check import show_check

    show_check(study_at(study_file), inputs, as_json)
