"""`plan`, `simulate` and `audit`."""

from typing import Annotated

import typer

from ldpstream.cli.commands.parameters import AsJson, StudyFile, Users, study_at
from ldpstream.protocol.errors import InputError


def plan(
    study_file: StudyFile,
    target_error: Annotated[
        str | None,
        typer.Option(
            metavar="ERROR",
            help="Also say what it takes to reach this average error. 1% is one percentage point of a rate or a "
            "share, and a hundredth of a mean's range. A plain number is in the statistic's own units: for a rate, "
            "0.01 is the same as 1%.",
        ),
    ] = None,
    as_json: AsJson = False,
    users: Users = None,
    detect: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE", help="Also say how long it takes to see a rise of this size, such as 5% (points)."
        ),
    ] = None,
    segment_share: Annotated[
        str | None, typer.Option(metavar="SHARE", help="With --detect: the rise reaches only this share of the users.")
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(metavar="VALUE", help="With --detect: the value before. Default: 2%, or the middle of a range."),
    ] = None,
) -> None:
    """Say how accurate a study will be, or how many users it needs.

    Forecasts the error from the study file alone. It reads no events and spends no privacy budget.

    \b
    Examples:
      ldpstream plan study.toml --users 50000
      ldpstream plan study.toml --target-error 1%
      ldpstream plan study.toml --users 50000 --detect 5% --segment-share 10%
    """
    from ldpstream.cli.views.plan import show_plan
    from ldpstream.cli.views.wording.detection import WantedChange
    from ldpstream.schemas import load_study

    if detect is None and (segment_share or baseline):
        raise InputError("--segment-share and --baseline go with --detect. Add that, such as --detect 5%.")
    change = None if detect is None else WantedChange(detect, baseline, segment_share)
    show_plan(load_study(study_file).with_users(users), target_error, as_json, change)


def simulate(
    study_file: StudyFile,
    workload: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The kind of made-up data: sharp (sudden changes), incidents (short spikes), small (small changes), "
            "drift (slow change), sparse (few events for each user) or churn (users come and go). "
            "Default: what the study file expects.",
        ),
    ] = None,
    sample: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="Use a file of your own events instead. May be repeated.")
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, help="How many trials to run, each with other noise.")] = 5,
    as_json: AsJson = False,
    series: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Have made-up users follow a CSV's column `rate`, a row for each estimate."),
    ] = None,
    events: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=10**9, help="How many events a made-up user has for each estimate."),
    ] = None,
    users: Users = None,
    epochs: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=10**6, help="How many estimates. Default: the study's count or horizon."),
    ] = None,
) -> None:
    """Try a study on test data, beside other private methods.

    Runs the real method on data whose true values are known, and measures its error. It publishes nothing and spends
    no privacy budget. Its output is not private: do not publish it if the data is real.

    \b
    Examples:
      ldpstream simulate study.toml --users 50000 --workload incidents
      ldpstream simulate study.toml --sample events/january.csv
    """
    from ldpstream.analysis.simulation.scenarios import Sizes
    from ldpstream.cli.views.simulate import Data, show_simulation

    data, sizes = Data(workload, sample or [], series), Sizes(events=events, epochs=epochs)
    show_simulation(study_at(study_file, users), data, sizes, seeds, as_json)


def audit(
    study_file: StudyFile,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="Also say how much has been spent so far in this output folder.")
    ] = None,
    as_json: AsJson = False,
    notice: Annotated[
        bool,
        typer.Option(
            "--notice",
            help="Print a short privacy notice for your end users instead. With --out, it says where their noise is "
            "added; without, it words both ways.",
        ),
    ] = False,
) -> None:
    """Show the most privacy that any user can lose.

    Works out the worst case over the whole study, from the probabilities that the noise is drawn with, and says what
    is not protected. It reads no events and spends no privacy budget.

    \b
    Examples:
      ldpstream audit study.toml
      ldpstream audit study.toml --out out
      ldpstream audit study.toml --notice
    """
    from ldpstream.cli.views.audit import show_audit
    from ldpstream.schemas import load_study

    show_audit(load_study(study_file), out, as_json, notice)
