"""The first job of a run: finds the input files, and freezes their summaries in the private folder."""

import os
import secrets
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.pipelines.launch import run_job
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Study
from ldpstream.storage.readers import open_events
from ldpstream.storage.sources import Intake, Source
from ldpstream.storage.state import State
from ldpstream.storage.summaries import Summarizer, summary_schema
from ldpstream.storage.tables import Store
from ldpstream.transforms.beam_files import BeamFiles, locate


def find_inputs(study: Study, patterns: Sequence[str]) -> list[str]:
    """Return the files that paths, folders and globs name, once each has shown the study's columns."""
    files, summarizer = BeamFiles(), Summarizer(study)
    paths: dict[str, None] = {}
    for given in patterns:
        pattern = locate(given)
        found = [pattern] if files.exists(pattern) else _expand(files, pattern)
        if not found:
            raise InputError(f"No file matches {given}.")
        paths |= dict.fromkeys(found)

    def has_rows(path: str) -> bool:
        with open_events(files, path) as reader:
            columns = reader.columns()
        if columns is not None:
            summarizer.require_columns(columns, path)
        return columns is not None

    with ThreadPoolExecutor(8) as pool:
        return [path for path, keep in zip(paths, pool.map(has_rows, paths), strict=True) if keep]


def _expand(files: BeamFiles, pattern: str) -> list[str]:
    """Leave out markers such as _SUCCESS, and hidden files."""
    found = files.below(pattern) if os.path.isdir(pattern) else files.match(pattern) or files.below(pattern)
    return [path for path in found if not os.path.basename(path).startswith(("_", "."))]


def ingest(study: Study, paths: Sequence[str], state: State, store: Store, options: PipelineOptions) -> list[Source]:
    """Read each file on a worker, and return what each held."""
    sizes = [source.size for source in state.pending]
    intake = Intake(
        Summarizer(study), summary_schema(state.plan), BeamFiles(), store, state.closed, frozenset(state.known), sizes
    )

    def build(pipeline: beam.Pipeline) -> Any:
        return (
            pipeline
            | "Files" >> beam.Create(paths)
            | "Read" >> beam.Map(lambda path: intake.take(path, f"source-{secrets.token_hex(8)}"))
        )

    return sorted(run_job(options, store, Source, build), key=lambda source: source.path)
