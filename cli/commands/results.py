"""`status`, `report`, `compare`, `rollup` and `query`, which read an output folder."""

from pathlib import Path
from typing import Annotated

import typer

from ldpstream.cli import terminal
from ldpstream.cli.commands.parameters import AsJson

PublicFolder = Annotated[str, typer.Argument(metavar="DIR", help="A study's output folder, or just its public/.")]


def status(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A study's output folder.")],
    as_json: AsJson = False,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 if the study needs attention.")] = False,
    prometheus: Annotated[
        bool, typer.Option("--prometheus", help="Print only the latest estimates and alerts, as Prometheus gauges.")
    ] = False,
) -> None:
    """Show how far a study has got, and what it is waiting for.

    Lists the epochs (the periods that each get one estimate) that are published and those that still take rows, and
    the files that were read. Its output is not private: do not publish it.

    \b
    Example:
      ldpstream status out --check
    """
    from ldpstream.cli.views.status import show_gauges, show_status, status_of

    if prometheus:
        show_gauges(folder)
        is_well = not (check and status_of(folder).problems)
    else:
        is_well = show_status(folder, as_json)
    if check and not is_well:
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


def compare(
    folder: PublicFolder,
    first: Annotated[
        str,
        typer.Argument(
            metavar="FIRST", help="A segment, such as arm=B, or a period, such as 2026-04 or 2026-04-01..2026-04-14."
        ),
    ],
    second: Annotated[str, typer.Argument(metavar="SECOND", help="Another of the same kind.")],
    metric: Annotated[str | None, typer.Option(metavar="NAME", help="Which metric, if the study has several.")] = None,
    what: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="An item, a bin or a quantile such as p95. Default: the clearest share."),
    ] = None,
    segment: Annotated[
        str, typer.Option(metavar="COLUMN=VALUE", help="For two periods, only these users. Default: everyone.")
    ] = "",
    since: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="For two segments, the first day to count.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="DATE", help="For two segments, the last day to count.")] = None,
    any_time: Annotated[
        bool, typer.Option("--any-time", help="Give a wider interval, which holds however often you look.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Say whether a release, an arm or a month differs from another.

    Prints the first less the second, with a 95% interval, or how many more answers it would take to tell. It reads
    public/ alone, so it spends no privacy budget, however often you ask.

    \b
    Examples:
      ldpstream compare out version=2.10 version=2.9 --metric crashes
      ldpstream compare out arm=B arm=A --from 2026-04-01 --until 2026-04-14
      ldpstream compare out 2026-04 2026-03
    """
    from ldpstream import analysis
    from ldpstream.cli.buckets import public_copy
    from ldpstream.cli.views.periods import show_comparison

    with public_copy(folder) as (local, _):
        found = analysis.compare(
            local, first, second, metric=metric, what=what, segment=segment, since=since, until=until, any_time=any_time
        )
    show_comparison(found, as_json)


def rollup(
    folder: PublicFolder,
    by: Annotated[
        str,
        typer.Option(metavar="PERIOD", help="day, week, month or quarter; or epoch, for each estimate in hindsight."),
    ] = "month",
    metric: Annotated[str | None, typer.Option(metavar="NAME", help="Only this metric. Default: all.")] = None,
    segment: Annotated[
        str | None,
        typer.Option(metavar="COLUMN[=VALUE]", help='Only these users, or "" for everyone. Default: all of them.'),
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(
            "--format", metavar="FORMAT", help="csv, parquet or json. Default: a table on a terminal, and else csv."
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write to this file instead of printing.")] = None,
) -> None:
    """Give the results by week, month or quarter.

    Pools each period's answers, which is right where averaging the daily estimates is not. It reads public/ alone, so
    it spends no privacy budget.

    \b
    Examples:
      ldpstream rollup out --by month
      ldpstream rollup out --by week --segment version --out weeks.parquet
    """
    from ldpstream.cli.views.periods import show_rollup

    show_rollup(folder, by, metric, segment, form, out)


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
