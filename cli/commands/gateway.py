"""`run` and `stream`, which read raw events."""

from typing import Annotated

import typer

from ldpstream.cli import terminal
from ldpstream.cli.commands.parameters import (
    BeamOptions,
    KafkaConfig,
    KeepReports,
    Key,
    Out,
    Secret,
    Shards,
    StudyFile,
    own_flags,
    study_at,
)
from ldpstream.cli.process import reuse_freed_memory
from ldpstream.protocol.errors import InputError


def run(
    context: typer.Context,
    study_file: StudyFile,
    out: Out,
    rest: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="INPUT... [BEAM OPTIONS]",
            help="Event files, folders or globs: Avro, Parquet, CSV, JSON or Excel. "
            "Then any options for Apache Beam, such as --runner=FlinkRunner.",
        ),
    ] = None,
    secret: Secret = None,
    key: Key = None,
    until: Annotated[
        int | None,
        typer.Option(
            metavar="EPOCH", help="Close the epochs up to this number, even if rows are missing. It cannot be undone."
        ),
    ] = None,
    withdraw: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Take back this file's rows from epochs not yet closed. May be repeated."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say which epochs would close. Nothing is spent or stored.")
    ] = False,
    keep_reports: KeepReports = False,
    shards: Shards = None,
) -> None:
    """Read event files, and publish private estimates.

    Each epoch (a day, or whatever length the study file gives) gets one estimate. When its rows are complete it is
    closed: its estimate is published, and later rows for it are skipped. Run again with later files to go on. The job
    sees raw values, and what it prints is not private. Only DIR/public may be published.

    \b
    Example:
      ldpstream run study.toml 'events/*.csv' --out out
    """
    reuse_freed_memory()
    rest = rest or []
    first_flag = next((place for place, word in enumerate(rest) if word.startswith("-")), len(rest))
    study = study_at(study_file)

    from ldpstream.cli.progress_bar import progress_bar
    from ldpstream.cli.views.run import show_outcome
    from ldpstream.pipelines.batch import Request, run_batch
    from ldpstream.pipelines.launch import beam_options
    from ldpstream.transforms.files.beam_files import given_key

    options = beam_options(rest[first_flag:], own_flags(context))
    if first_flag == 0 and not (withdraw or until):
        raise InputError("No input was given. Name the event files after the study file.")
    inputs, given = rest[:first_flag], given_key(key, secret)
    request = Request(study, inputs, out, options, given, until, keep_reports, shards, withdraw or (), dry_run)
    with progress_bar("Finding the files") as progress:
        outcome = run_batch(request, progress, terminal.warn)
    show_outcome(request, outcome)


def stream(
    context: typer.Context,
    study_file: StudyFile,
    source: Annotated[
        str,
        typer.Option(
            metavar="URI",
            help="Where events arrive: a folder, kafka://HOST:PORT/TOPIC or pubsub://projects/P/subscriptions/S.",
        ),
    ],
    out: Out,
    rest: BeamOptions = None,
    secret: Secret = None,
    key: Key = None,
    lateness: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="How late a row may come, such as 10m. Default: a tenth of an epoch, up to 1h."
        ),
    ] = None,
    idle: Annotated[
        str, typer.Option(metavar="TIME", help="Stop waiting for a partition that has been silent this long.")
    ] = "10s",
    until: Annotated[int | None, typer.Option(metavar="EPOCH", help="Stop once this epoch is closed.")] = None,
    results: Annotated[str | None, typer.Option(metavar="URI", help="Also send each estimate to this topic.")] = None,
    kafka_config: KafkaConfig = None,
    avro_schema: Annotated[str | None, typer.Option(metavar="FILE", help="The schema of Avro messages.")] = None,
    schema_registry: Annotated[str | None, typer.Option(metavar="URL", help="A Confluent schema registry.")] = None,
    detach: Annotated[bool, typer.Option("--detach", help="Return once a cluster has the job.")] = False,
    keep_reports: KeepReports = False,
    shards: Shards = None,
) -> None:
    """Follow live events, and publish estimates as time passes.

    Each epoch (a day, or whatever length the study file gives) gets one estimate. When its rows are complete it is
    closed: its estimate is published, and later rows for it are skipped. Ctrl-C stops, and the same command goes on.
    The job sees raw values, and what it prints is not private. Only DIR/public may be published.

    \b
    Examples:
      ldpstream stream study.toml --source incoming/ --out out
      ldpstream stream study.toml --source kafka://broker:9092/events --out out
    """
    study = study_at(study_file)

    from ldpstream.cli.views.stream import Printer, until_stopped
    from ldpstream.pipelines.cycles import Cycles
    from ldpstream.pipelines.launch import beam_options
    from ldpstream.pipelines.sources.endpoints import Endpoints
    from ldpstream.pipelines.sources.lateness import LatenessPolicy
    from ldpstream.pipelines.stream import run_stream
    from ldpstream.transforms.files.beam_files import given_key, locate
    from ldpstream.transforms.job import JobSettings

    options = beam_options(rest or [], own_flags(context), streaming=True)
    endpoints = Endpoints(kafka_config, avro_schema, schema_registry)
    policy = LatenessPolicy.of(study.epochs, lateness, idle)
    events, sink = endpoints.source(source, locate(out)), endpoints.sink(results) if results else None
    cycles = Cycles(JobSettings(study, locate(out), keep_reports, shards), events, policy, sink, until)
    printer = Printer(study, source, out, policy.lateness)
    with until_stopped():
        run_stream(cycles, given_key(key, secret), options, printer, detach)
    printer.flush()
