"""`status`, `report` and `query`, which read an output folder."""

from typing import Annotated

import typer

from ldpstream.cli import terminal
from ldpstream.cli.commands.parameters import AsJson

PublicFolder = Annotated[str, typer.Argument(metavar="DIR", help="A study's output folder, or just its public/.")]


def status(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A study's output folder.")],
    as_json: AsJson = False,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 if the study needs attention.")] = False,
) -> None:
    """Show how far a study has got, and what it is waiting for.

    Lists the epochs (the periods that each get one estimate) that are published and those that still take rows, and
    the files that were read. Its output is not private: do not publish it.

    \b
    Example:
      ldpstream status out --check
    """
    from ldpstream.cli.views.status import show_status

    if not show_status(folder, as_json) and check:
        raise typer.Exit(1)


def report(
    folder: PublicFolder,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="The page to write. Default: report.html in public/.")
    ] = None,
) -> None:
    """Write a web page of the results, with charts.

    The page is one HTML file that needs no network. It is made from public/ alone, so it may be shared, and it spends
    no privacy budget.

    \b
    Example:
      ldpstream report out
    """
    from ldpstream.cli.buckets import write_page

    terminal.say(f"Report: {write_page(folder, out)}")


def query(
    folder: PublicFolder,
    items: Annotated[
        list[str], typer.Argument(metavar="ITEM...", help="The items to look up. Put -- before one like -1.")
    ],
    epoch: Annotated[
        int | None,
        typer.Option(metavar="N", help="Which period, as numbered in estimates.csv. Default: the last one published."),
    ] = None,
    as_json: AsJson = False,
    metric: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which metric, if the study has several of frequencies.")
    ] = None,
    segment: Annotated[
        str, typer.Option(metavar="COLUMN=VALUE", help="Only these users, such as platform=ios. Default: everyone.")
    ] = "",
) -> None:
    """Look up how common some items are, such as pages or errors.

    For a study with kind = "frequency". Gives each item's share of events, even if it is not among the most frequent.
    It reads public/ alone, so it spends no privacy budget, however often you ask.

    \b
    Example:
      ldpstream query out /checkout /search
    """
    from ldpstream.cli.views.query import show_query

    show_query(folder, items, epoch, as_json, metric, segment)
