"""Arguments and flags that several commands take, and how they are read."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ldpstream.cli import terminal

if TYPE_CHECKING:
    from ldpstream.schemas import Study

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML). `ldpstream init` drafts one.")]
Inputs = Annotated[
    list[str],
    typer.Argument(metavar="INPUT...", help="Event files, folders or globs: Avro, Parquet, CSV, JSON or Excel."),
]
BeamOptions = Annotated[
    list[str] | None,
    typer.Argument(metavar="[BEAM OPTIONS]", help="Passed on to Apache Beam, such as --runner=FlinkRunner."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for a program to read.")]
Out = Annotated[
    str,
    typer.Option(
        metavar="DIR",
        help="The output folder. Its public/ may be published, and its private/ may not. "
        "Give the same folder each time: a new one spends the privacy budget again.",
    ),
]
Secret = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="A key of 32 random bytes to draw noise from. Default: one made in DIR/private."),
]
Key = Annotated[
    str | None,
    typer.Option(
        metavar="FILE",
        help="Like --secret, but the same noise is drawn each time, so that results repeat. "
        "Safe only on the very same rows and [input]: on others it can reveal true values.",
    ),
]
KeepReports = Annotated[
    bool,
    typer.Option(
        "--keep-reports", help="Also publish every randomized answer: with its user's id, unless there are segments."
    ),
]
Shards = Annotated[int | None, typer.Option(metavar="N", help="Process users in N groups. It changes no result.")]
Users = Annotated[
    int | None, typer.Option(metavar="N", min=1, max=10**12, help="Suppose N users, whatever the study file says.")
]
KafkaConfig = Annotated[
    str | None, typer.Option(metavar="FILE", help="Settings for the Kafka client (librdkafka), such as SASL.")
]


def study_at(path: Path, users: int | None = None) -> "Study":
    """Load a study file, and print its warnings."""
    from ldpstream.schemas import load_study

    study = load_study(path).with_users(users)
    terminal.warn(*study.plan().warnings)
    return study


def own_flags(context: typer.Context) -> list[str]:
    """Return the command's flags, so that a misspelled one is not passed on to Beam."""
    return [flag for parameter in context.command.params for flag in parameter.opts if flag.startswith("--")]
