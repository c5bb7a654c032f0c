"""Commands and their arguments. Each imports what it needs when it runs, so that --help is quick."""

import errno
import sys
import tempfile
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ldpstream.cli import terminal
from ldpstream.protocol.errors import InputError

if TYPE_CHECKING:
    from ldpstream.schemas import Study

app = typer.Typer(
    help="Track telemetry for years while each user keeps one local differential privacy budget.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # it would print local variables, and with them raw values
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The output folder. A later command goes on from it.")]
Secret = Annotated[
    str | None, typer.Option(metavar="FILE", help="32 random bytes to draw noise from. Without it, DIR holds its own.")
]
Key = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="As --secret, but the noise repeats. Safe only on the same rows and [input]."),
]
KeepReports = Annotated[bool, typer.Option("--keep-reports", help="Also publish every randomized message.")]
Shards = Annotated[int | None, typer.Option(metavar="N", help="Process users in N groups. It changes no result.")]
Users = Annotated[
    int | None, typer.Option(metavar="N", min=1, max=10**12, help="Suppose N users, whatever the study says.")
]
KafkaConfig = Annotated[str | None, typer.Option(metavar="FILE", help="librdkafka settings, such as SASL.")]
Phase = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="For tuned and paper: how long each phase lasts. Default: half an epoch."),
]
Grace = Annotated[
    int | None,
    typer.Option(metavar="EPOCHS", help="For adaptive: how long devices may report on an ended epoch. Default: 3."),
]
PublicFolder = Annotated[str, typer.Argument(metavar="DIR", help="An output folder, or just its public/.")]
BeamOptions = Annotated[list[str] | None, typer.Argument(metavar="[BEAM OPTIONS]")]
_WITH_BEAM_OPTIONS = {"ignore_unknown_options": True}


def _study(path: Path, users: int | None = None) -> "Study":
    from ldpstream.schemas import load_study

    study = load_study(path).with_users(users)
    terminal.warn(*study.plan().warnings)
    return study


def _phase(text: str | None) -> timedelta | None:
    from ldpstream.schemas.epochs import duration_flag

    return None if text is None else duration_flag(text, "--phase")


def _own_flags(context: typer.Context) -> list[str]:
    return [flag for parameter in context.command.params for flag in parameter.opts if flag.startswith("--")]


@app.command()
def init(
    events: Annotated[list[str], typer.Argument(metavar="INPUT...", help="Files, folders or globs, as for run.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The study file to write.")] = Path("study.toml"),
    separator: Annotated[str | None, typer.Option(metavar="TEXT", help="What separates cells, if unusual.")] = None,
    header: Annotated[str | None, typer.Option(metavar="A,B,C", help="The columns, if no line names them.")] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="A code page, such as cp1252.")] = None,
    in_list: Annotated[str | None, typer.Option("--events", metavar="PATH", help="The list that holds events.")] = None,
    from_path: Annotated[str | None, typer.Option(metavar="PATTERN", help="Such as {user}.csv.")] = None,
) -> None:
    """Draft a commented study file from the column names and types of event files."""
    from ldpstream.cli.init import write_draft

    keys: dict[str, object] = {"separator": separator, "encoding": encoding, "events": in_list, "from_path": from_path}
    write_draft(events, out, keys | {"header": header and [name.strip() for name in header.split(",")]})


@app.command()
def check(
    study_file: StudyFile,
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="Files, folders or globs, as for run.")],
    as_json: AsJson = False,
) -> None:
    """Show how event files would be read. It spends nothing, and its output is not private."""
    from ldpstream.cli.check import show_check

    show_check(_study(study_file), inputs, as_json)


@app.command(context_settings=_WITH_BEAM_OPTIONS)
def run(
    context: typer.Context,
    study_file: StudyFile,
    out: Out,
    rest: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="INPUT... [BEAM OPTIONS]",
            help="Avro, Parquet, CSV or JSON Lines files, folders or globs; then Beam's own options.",
        ),
    ] = None,
    secret: Secret = None,
    key: Key = None,
    until: Annotated[
        int | None, typer.Option(metavar="EPOCH", help="Close epochs through this one. It cannot be undone.")
    ] = None,
    withdraw: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Take back this file's rows in open epochs. May be repeated."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would close. Nothing is spent or stored.")
    ] = False,
    keep_reports: KeepReports = False,
    shards: Shards = None,
) -> None:
    """Read event files, and publish an estimate for each complete epoch."""
    study, rest = _study(study_file), rest or []
    first_flag = next((place for place, word in enumerate(rest) if word.startswith("-")), len(rest))

    from ldpstream.cli.outcome import show_outcome
    from ldpstream.pipelines.batch import Request, run_batch
    from ldpstream.pipelines.launch import beam_options
    from ldpstream.transforms.beam_files import given_key

    options = beam_options(rest[first_flag:], _own_flags(context))
    if first_flag == 0 and not (withdraw or until):
        raise InputError("No input was given. Name the event files after the study file.")
    request = Request(
        study,
        rest[:first_flag],
        out,
        options,
        given_key(key, secret),
        until,
        keep_reports,
        shards,
        withdraw or (),
        dry_run,
    )
    with terminal.progress() as progress:
        outcome = run_batch(request, progress, terminal.warn)
    show_outcome(request, outcome)


@app.command()
def status(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="An output folder.")],
    as_json: AsJson = False,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 if the study needs attention.")] = False,
) -> None:
    """Show closed and open epochs, the files taken, and what is waited for. The output is not private."""
    from ldpstream.cli.status import show_status

    if not show_status(folder, as_json) and check:
        raise typer.Exit(1)


@app.command(context_settings=_WITH_BEAM_OPTIONS)
def stream(
    context: typer.Context,
    study_file: StudyFile,
    source: Annotated[
        str,
        typer.Option(metavar="URI", help="A folder, kafka://HOST:PORT/TOPIC or pubsub://projects/P/subscriptions/S."),
    ],
    out: Out,
    rest: BeamOptions = None,
    secret: Secret = None,
    key: Key = None,
    lateness: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How late a row may come. Default: a tenth of an epoch, up to 1h."),
    ] = None,
    idle: Annotated[str, typer.Option(metavar="TIME", help="Stop waiting for a partition this long silent.")] = "10s",
    until: Annotated[int | None, typer.Option(metavar="EPOCH", help="Stop once this epoch is closed.")] = None,
    results: Annotated[str | None, typer.Option(metavar="URI", help="Also send each estimate to this topic.")] = None,
    kafka_config: KafkaConfig = None,
    avro_schema: Annotated[str | None, typer.Option(metavar="FILE", help="The schema of Avro messages.")] = None,
    schema_registry: Annotated[str | None, typer.Option(metavar="URL", help="A Confluent schema registry.")] = None,
    detach: Annotated[bool, typer.Option("--detach", help="Return once a cluster has the job.")] = False,
    keep_reports: KeepReports = False,
    shards: Shards = None,
) -> None:
    """Follow live events, and publish an estimate as each epoch completes."""
    study = _study(study_file)

    from ldpstream.cli.stream import Printer, until_stopped
    from ldpstream.pipelines.cycles import Cycles
    from ldpstream.pipelines.launch import beam_options
    from ldpstream.pipelines.sources.endpoints import Endpoints
    from ldpstream.pipelines.sources.lateness import LatenessPolicy
    from ldpstream.pipelines.stream import run_stream
    from ldpstream.transforms.beam_files import given_key, locate
    from ldpstream.transforms.job import Job

    options = beam_options(rest or [], _own_flags(context), streaming=True)
    endpoints, policy = (
        Endpoints(kafka_config, avro_schema, schema_registry),
        LatenessPolicy.of(study.epochs, lateness, idle),
    )
    events, sink = endpoints.source(source, locate(out)), endpoints.sink(results) if results else None
    cycles = Cycles(Job(study, locate(out), keep_reports, shards), events, policy, sink, until)
    printer = Printer(study, source, out, policy.lateness)
    with until_stopped():
        run_stream(cycles, given_key(key, secret), options, printer, detach)
    printer.flush()


@app.command("compile")
def compile_plan(
    study_file: StudyFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("plan.json"),
) -> None:
    """Write the plan that an application ships to its devices."""
    from ldpstream.cli.compile import write_plan

    write_plan(_study(study_file), out)


@app.command()
def serve(
    study_file: StudyFile,
    out: Out,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(metavar="N", help="0 picks a free one.")] = 8000,
    phase: Phase = None,
    token_file: Annotated[
        str | None, typer.Option(metavar="FILE", help="Reports need this bearer token. Or set LDPSTREAM_TOKEN.")
    ] = None,
    forward: Annotated[
        str | None, typer.Option(metavar="URI", help="Send reports to this Kafka topic, for `ldpstream tally`.")
    ] = None,
    kafka_config: KafkaConfig = None,
    keep_reports: KeepReports = False,
    allow_origin: Annotated[
        list[str] | None, typer.Option(metavar="ORIGIN", help="Let web pages from here call. May be repeated.")
    ] = None,
    device_secret: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="32 random bytes. Each device then needs a token signed with them."),
    ] = None,
    grace: Grace = None,
) -> None:
    """Collect randomized reports from devices, and publish the bulletin and the estimates."""
    from ldpstream.cli.devices import serve
    from ldpstream.devices.collector.server import forwarding_store, local_store

    study = _study(study_file)
    if forward is None:
        store = local_store(study, Path(out), _phase(phase), keep_reports, grace=grace)
    elif phase or keep_reports or grace is not None:
        raise InputError("With --forward, give --phase, --grace and --keep-reports to `ldpstream tally` instead.")
    else:
        from ldpstream.pipelines.sources.kafka_topic import Topic
        from ldpstream.storage.files import LocalFiles

        store = forwarding_store(study, Path(out), Topic.at(forward, LocalFiles(), kafka_config))
    serve(store, Path(out), host, port, token_file, device_secret, allow_origin or ())


@app.command(context_settings=_WITH_BEAM_OPTIONS)
def tally(
    context: typer.Context,
    study_file: StudyFile,
    source: Annotated[str, typer.Option(metavar="URI", help="The Kafka topic that collectors forward to.")],
    out: Out,
    rest: BeamOptions = None,
    phase: Phase = None,
    kafka_config: KafkaConfig = None,
    keep_reports: KeepReports = False,
    grace: Grace = None,
) -> None:
    """Count the reports of several collectors, and write the bulletin that they serve."""
    from ldpstream.cli.stream import Printer, until_stopped
    from ldpstream.pipelines.launch import beam_options
    from ldpstream.pipelines.sources.endpoints import Endpoints
    from ldpstream.pipelines.tally.loop import run_tally
    from ldpstream.transforms.beam_files import locate

    study, options = _study(study_file), beam_options(rest or [], _own_flags(context))
    topic, printer = Endpoints(kafka_config).topic(source), Printer(study, source, out)
    with until_stopped():
        run_tally(
            study,
            topic,
            locate(out),
            _phase(phase),
            keep_reports,
            options,
            printer.closed,
            printer.troubled,
            grace=grace,
        )


@app.command()
def query(
    folder: PublicFolder,
    items: Annotated[list[str], typer.Argument(metavar="ITEM...", help="Any strings. Put -- before one like -1.")],
    epoch: Annotated[int | None, typer.Option(metavar="N", help="The default is the last closed epoch.")] = None,
    as_json: AsJson = False,
    metric: Annotated[str | None, typer.Option(metavar="NAME", help="Needed if several are of frequencies.")] = None,
    segment: Annotated[str, typer.Option(metavar="COLUMN=VALUE", help="The default is everyone.")] = "",
) -> None:
    """Ask a study of frequencies what share of events some items had."""
    from ldpstream.cli.query import show_query

    show_query(folder, items, epoch, as_json, metric, segment)


@app.command()
def audit(
    study_file: StudyFile,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Also read this output folder's odometer.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show the most privacy that any user can lose over the whole study."""
    from ldpstream.cli.audit import show_audit
    from ldpstream.schemas import load_study

    show_audit(load_study(study_file), out, as_json)


@app.command()
def plan(
    study_file: StudyFile,
    target_error: Annotated[
        float | None, typer.Option(metavar="ERROR", help="Say what this mean error, in the statistic's units, needs.")
    ] = None,
    as_json: AsJson = False,
    users: Users = None,
) -> None:
    """Say what accuracy to expect of a study, before any data."""
    from ldpstream.cli.plan import show_plan
    from ldpstream.schemas import load_study

    show_plan(load_study(study_file).with_users(users), target_error, as_json)


@app.command()
def simulate(
    study_file: StudyFile,
    workload: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="sharp, incidents, small, drift, sparse or churn. Default: data that fits [expect]."
        ),
    ] = None,
    sample: Annotated[list[str] | None, typer.Option(metavar="FILE", help="Your own events. May be repeated.")] = None,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, help="How many trials.")] = 5,
    as_json: AsJson = False,
    series: Annotated[str | None, typer.Option(metavar="FILE", help="A CSV with a `rate` for each epoch.")] = None,
    events: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=10**9, help="How many events a user has in an epoch.")
    ] = None,
    users: Users = None,
    epochs: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=10**6, help="How many epochs. Default: count or horizon.")
    ] = None,
) -> None:
    """Compare the protocol with other ways to spend the same ε. The output is not private."""
    from ldpstream.analysis.simulation.scenarios import Sizes
    from ldpstream.cli.simulate import Data, show_simulation

    data, sizes = Data(workload, sample or [], series), Sizes(events=events, epochs=epochs)
    show_simulation(_study(study_file, users), data, sizes, seeds, as_json)


@app.command()
def report(
    folder: PublicFolder,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Default: report.html in public/.")] = None,
) -> None:
    """Write one self-contained HTML page about a study."""
    from ldpstream.cli.report import write_page

    terminal.say(f"Report: {write_page(folder, out)}")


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
            show_demo(Path(folder), Path("ldpstream-demo.html"))
    elif out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} is already there. Give the demo a new or empty folder.")
    else:
        out.mkdir(parents=True, exist_ok=True)
        show_demo(out, None)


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
        sys.exit(2 if error.errno in (errno.EACCES, errno.ENOTDIR, errno.ENOENT) else 1)
