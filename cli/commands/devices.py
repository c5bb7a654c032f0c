"""`compile`, `serve` and `tally`, for values that are randomized on devices."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from ldpstream.cli.commands.parameters import BeamOptions, KafkaConfig, KeepReports, Out, StudyFile, own_flags, study_at
from ldpstream.protocol.errors import InputError

Phase = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="With calibration tuned or paper, devices are asked twice after each epoch: whether their value changed, "
        "and then for the value. This is how long they have for each, such as 6h. Default: half an epoch.",
    ),
]
Grace = Annotated[
    int | None,
    typer.Option(
        metavar="EPOCHS",
        help="With calibration adaptive: for how many epochs devices may still answer about one that has ended. "
        "Default: 3.",
    ),
]


def _phase(text: str | None) -> timedelta | None:
    from ldpstream.schemas.epochs import duration_flag

    return None if text is None else duration_flag(text, "--phase")


def compile_plan(
    study_file: StudyFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("plan.json"),
) -> None:
    """Write the plan file that your application ships to devices.

    The file tells the Python or JavaScript client what to measure and how much noise to add. A device that follows it
    keeps to the privacy budget, whatever a server asks of it.

    \b
    Example:
      ldpstream compile study.toml --out plan.json
    """
    from ldpstream.cli.views.compile import write_plan

    write_plan(study_at(study_file), out)


def serve(
    study_file: StudyFile,
    out: Out,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(metavar="N", help="The port to listen on. 0 picks a free one.")] = 8000,
    phase: Phase = None,
    token_file: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Take answers only with the bearer token in it. Or set LDPSTREAM_TOKEN."),
    ] = None,
    forward: Annotated[
        str | None,
        typer.Option(metavar="URI", help="Send answers to this Kafka topic, for `ldpstream tally` to count."),
    ] = None,
    kafka_config: KafkaConfig = None,
    keep_reports: KeepReports = False,
    allow_origin: Annotated[
        list[str] | None,
        typer.Option(metavar="ORIGIN", help="Let web pages from this site call the server. May be repeated."),
    ] = None,
    device_secret: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="32 random bytes. Each device then needs a token signed with them."),
    ] = None,
    grace: Grace = None,
) -> None:
    """Collect devices' randomized answers, and publish estimates.

    Starts the collector, an HTTP server that tells devices when to answer, and makes one estimate for each epoch (a
    day, or whatever length the study file gives). It never sees a raw value. It does see which devices take part,
    their addresses, and when they call.

    \b
    Example:
      ldpstream serve study.toml --out out --port 8000
    """
    from ldpstream.cli.views.serve import serve
    from ldpstream.devices.collector.exchanges import clock_for
    from ldpstream.devices.collector.server import forwarding_store, local_store

    study = study_at(study_file)
    if forward is None:
        store = local_store(study, Path(out), _phase(phase), keep_reports, clock_for(study), grace)
    elif phase or keep_reports or grace is not None:
        raise InputError("With --forward, give --phase, --grace and --keep-reports to `ldpstream tally` instead.")
    else:
        from ldpstream.pipelines.sources.kafka import Topic
        from ldpstream.storage.files import LocalFiles

        store = forwarding_store(study, Path(out), Topic.at(forward, LocalFiles(), kafka_config), clock_for(study))
    serve(store, Path(out), host, port, token_file, device_secret, allow_origin or ())


def tally(
    context: typer.Context,
    study_file: StudyFile,
    source: Annotated[str, typer.Option(metavar="URI", help="The Kafka topic that the collectors forward to.")],
    out: Out,
    rest: BeamOptions = None,
    phase: Phase = None,
    kafka_config: KafkaConfig = None,
    keep_reports: KeepReports = False,
    grace: Grace = None,
) -> None:
    """Add up the answers that several collectors have taken.

    For more devices than one server can take. Start each collector with `ldpstream serve --forward` and the same
    output folder. This job counts what they forward, decides when devices are asked next, and publishes one estimate
    for each epoch (a day, or whatever length the study file gives).

    \b
    Example:
      ldpstream tally study.toml --source kafka://broker:9092/answers --out out
    """
    from ldpstream.cli.views.stream import Printer, until_stopped
    from ldpstream.devices.collector.exchanges import clock_for
    from ldpstream.pipelines.launch import beam_options
    from ldpstream.pipelines.sources.endpoints import Endpoints
    from ldpstream.pipelines.tally.loop import run_tally
    from ldpstream.transforms.files.beam_files import locate

    study, options = study_at(study_file), beam_options(rest or [], own_flags(context))
    topic, printer = Endpoints(kafka_config).topic(source), Printer(study, source, out)
    with until_stopped():
        closed, troubled, clock = printer.closed, printer.troubled, clock_for(study)
        run_tally(study, topic, locate(out), _phase(phase), keep_reports, options, closed, troubled, clock, grace)
