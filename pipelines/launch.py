"""Checks Beam's options, runs a job and brings its small results back to the launcher, or cancels one."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import apache_beam as beam
import requests
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions, StandardOptions, _BeamArgumentParser
from pydantic import TypeAdapter

from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.schemas.study_file import did_you_mean
from ldpstream.storage.tables.store import Store
from ldpstream.transforms.job import Collection

# DirectRunner tries to download Prism, so it is given the in-process engine by name.
_IN_PROCESS = "FnApiRunner"
_MOST_THREADS = 8
_DIRECT = {"", "direct", "directrunner", "switchingdirectrunner", "fnapirunner"}
_FLINK_STREAMING = (
    # Flink holds back what a step emits during a checkpoint until that step's next input, and in a job that
    # goes in cycles there is none. It also passes output on only as bundles end.
    "--finish_bundle_before_checkpointing",
    "--max_bundle_time_mills=50",
    # Checkpoints are what lets Flink restart a job after a worker dies.
    "--checkpointing_interval=30000",
)
_FLINK_TIMEOUT, _FLINK_ENDED = 10, ("FINISHED", "FAILED", "CANCELED")


class _InProcessOptions(PipelineOptions):
    """Beam asks for a view at every step, and builds a parser each time: half of a small job. Views stay live."""

    def view_as(self, cls: type[Any]) -> Any:
        views = vars(self).setdefault("_views", {})
        if cls not in views:
            views[cls] = super().view_as(cls)
        return views[cls]

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes views of its own."""
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {name: value for name, value in state.items() if name != "_views"}


def beam_options(flags: Sequence[str], own_flags: Sequence[str] = (), *, streaming: bool = False) -> PipelineOptions:
    """Return Beam's options. Beam ignores a flag that it does not know, and here a typo costs ε."""
    parser = _BeamArgumentParser(allow_abbrev=False, add_help=False, exit_on_error=False)
    for group in {group.__name__: group for group in PipelineOptions.__subclasses__()}.values():
        group._add_argparse_args(parser)
    try:
        known, unknown = parser.parse_known_args(flags)
    except argparse.ArgumentError as error:
        raise InputError(f"Beam option {error}.") from None
    is_local = (known.runner or "").lower() in _DIRECT
    for flag in unknown:
        name = flag.partition("=")[0]
        # A remote runner has options of its own, which only its job server knows.
        if is_local or not flag.startswith("--") or did_you_mean(name, own_flags, cutoff=0.8):
            hint = did_you_mean(name, [*own_flags, *(f"--{option}" for option in vars(known))])
            raise InputError(
                f"{name} is not an option of ldpstream or of Beam.{hint} "
                "Input files go before Beam's options, and a runner's own options take the form --name=value."
            )
    on_flink = streaming and is_flink(known.runner or "")
    options = (_InProcessOptions if is_local else PipelineOptions)([*(_FLINK_STREAMING if on_flink else ()), *flags])
    options.view_as(StandardOptions).streaming = streaming and not is_local
    if is_local:
        options.view_as(StandardOptions).runner = _IN_PROCESS
        if not any(flag.startswith("--direct_") for flag in flags):
            # These are threads. Arrow and NumPy do the work, and let go of the interpreter's lock.
            options.view_as(DirectOptions).direct_num_workers = min(_MOST_THREADS, os.cpu_count() or 1)
    try:
        beam.runners.create_runner(options.view_as(StandardOptions).runner)
    except (ValueError, ImportError) as error:
        raise InputError(f"--runner: {error}") from None
    FileSystems.set_options(options)
    return options


def is_flink(runner: str) -> bool:
    """Return whether a runner's name means Flink. A job server of unknown kind is taken to be Flink's."""
    return "flink" in runner.lower() or "portable" in runner.lower()


def is_in_process(options: PipelineOptions) -> bool:
    """Return whether jobs run here, with no cluster."""
    return bool(options.view_as(StandardOptions).runner == _IN_PROCESS)


def run_job(
    options: PipelineOptions,
    store: Store,
    result: Any,
    build: Callable[[beam.Pipeline], Collection],
) -> list[Any]:
    """Run the pipeline that `build` makes, and return the elements of the small collection it returns.

    They come back as JSON in the private folder, so `result` is their type. A worker's error is raised again here.
    """
    path = store.path(store.new_name("result", "json"))

    def write(_: bytes, elements: list[Any]) -> None:
        with store.files.create(path) as file:
            file.write(_list_of(result).dump_json(list(elements)))

    pipeline = beam.Pipeline(options=options)
    _ = pipeline | "Once" >> beam.Impulse() | "Return" >> beam.Map(write, beam.pvalue.AsList(build(pipeline)))
    try:
        pipeline.run().wait_until_finish()
    except Exception as error:
        # A worker's exception may come back as text, wrapped in the runner's own.
        text = f"{type(error).__name__}: {error}"
        for kind in (InputError, Unreachable):
            if found := re.findall(rf"{kind.__name__}: (.+?)(?: \[while running|$)", text, re.MULTILINE):
                raise kind(found[-1]) from None
        if failed := re.search(r"Error: \[Errno (\d+)\] (.+?)(?:: '(.+?)')?(?: \[while running|$)", text, re.MULTILINE):
            raise OSError(int(failed[1]), *filter(None, failed.groups()[1:])) from None
        raise
    with store.files.open(path) as file:
        return _list_of(result).validate_json(file.read())


def _list_of(kind: Any) -> TypeAdapter[list[Any]]:
    return TypeAdapter(list[kind])


def cancel_on_flink(master: str, job_name: str) -> bool:
    """Cancel a job, and return whether none of its name is left running. If there are several, none is cancelled.

    This goes to Flink's own REST API. Beam's job server answers a cancel by no longer waiting for the job, which Flink
    goes on running.
    """
    if master.startswith("["):  # Beam's [auto] and [local] name no address
        return False
    jobs = (master if "://" in master else f"http://{master}").rstrip("/") + "/jobs"
    try:
        listed = requests.get(f"{jobs}/overview", timeout=_FLINK_TIMEOUT).json()["jobs"]
        running = [job["jid"] for job in listed if job["name"] == job_name and job["state"] not in _FLINK_ENDED]
        if len(running) == 1:
            return requests.patch(f"{jobs}/{running[0]}", params={"mode": "cancel"}, timeout=_FLINK_TIMEOUT).ok
    except (requests.RequestException, KeyError, TypeError):
        return False
    return not running
