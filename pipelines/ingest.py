"""The first job of a run: finds the input files, and freezes their summaries in the private folder."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.pipelines.launch import run_job
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.study import Study
from ldpstream.storage.readers import EventFile
from ldpstream.storage.sources import Intake, Source
from ldpstream.storage.state import State
from ldpstream.storage.summaries import Summarizer
from ldpstream.storage.tables import Store
from ldpstream.transforms.beam_files import BeamFiles, locate


def find_inputs(study: Study, patterns: Sequence[str]) -> list[str]:
    """Return the files that paths, folders and globs name, once each has shown the study's columns."""
    files = BeamFiles()
    paths: dict[str, None] = {}
    for given in patterns:
        pattern = locate(given)
        found = [pattern] if files.exists(pattern) else _expand(files, pattern)
        if not found:
            raise InputError(f"No file matches {given}.")
        paths |= dict.fromkeys(found)

    with ThreadPoolExecutor(8) as pool:
        return list(compress(paths, pool.map(lambda path: EventFile(files, path, study).describe(), paths)))


def is_data(path: str) -> bool:
    """Return False for markers such as _SUCCESS, hidden files, and files that are still being written."""
    name = os.path.basename(path)
    return not (name.startswith(("_", ".")) or name.endswith((".tmp", ".part", ".inprogress")))


def _expand(files: BeamFiles, pattern: str) -> list[str]:
    found = files.below(pattern) if os.path.isdir(pattern) else files.match(pattern) or files.below(pattern)
    return list(filter(is_data, found))


def ingest(study: Study, paths: Sequence[str], state: State, store: Store, options: PipelineOptions) -> list[Source]:
    """Read each file on a worker, and return what each held."""
    sources = run_job(options, store, Source, lambda pipeline: ingest_job(pipeline, study, paths, state, store))
    return sorted(sources, key=lambda source: source.path)


def ingest_job(pipeline: beam.Pipeline, study: Study, paths: Sequence[str], state: State, store: Store) -> Any:
    """Add the job's steps to a pipeline."""
    intake = Intake(Summarizer(study), BeamFiles(), store, state.closed, frozenset(state.known), state.open_sizes)
    return pipeline | "Files" >> beam.Create(paths) | "Read" >> beam.Map(intake.take)
