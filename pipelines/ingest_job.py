"""The first job of a run: finds the input files, and freezes their summaries in the private folder."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import compress, groupby
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.pipelines.launch import run_job
from ldpstream.pipelines.progress import OnProgress, Progress
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.wording import counted
from ldpstream.readers.event_file import EventFile
from ldpstream.readers.files.parts import Part
from ldpstream.readers.files.selection import (
    Selection,
    outside_output_folders,
    real_path,
    refuse_tables,
    without_failed_attempts,
)
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.schemas.study import Study
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.keys import GivenKey
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import Store
from ldpstream.transforms.closing.local_refs import LocalRef, local_ref
from ldpstream.transforms.files.beam_files import BeamFiles, locate


def find_inputs(study: Study, patterns: Sequence[str], key: GivenKey | None = None) -> list[str]:
    """Return the event files, once each has shown the study's columns."""
    paths = find_files(patterns, key)
    with ThreadPoolExecutor(8) as pool:
        return list(compress(paths, pool.map(lambda path: EventFile(BeamFiles(), path, study).describe(), paths)))


def find_files(patterns: Sequence[str], key: GivenKey | None = None) -> list[str]:
    """Return the files that paths, folders and globs name. Output folders and the key are left out."""
    files = BeamFiles()
    paths: list[str] = []
    for given in patterns:
        pattern = locate(given)
        found = [pattern] if files.exists(pattern) else Selection.of(pattern).files(files)
        if not found:
            raise InputError(f"No file matches {given}.")
        paths += outside_output_folders(found, files)
    paths = without_failed_attempts(list(dict.fromkeys(paths)))
    if key:
        paths = [path for path in paths if real_path(path) != real_path(key.place)]
    if patterns and not paths:
        raise InputError("The input lies within an output folder, or is the key. Name the event files.")
    refuse_tables(paths, files)
    return paths


class _PartsRead:
    """Is called as parts are found and read, and tells of the share that have been."""

    def __init__(self, files: int, progress: OnProgress) -> None:
        self._stage, self._progress = f"Reading {counted(files, 'file')}", progress
        self._lock, self._found, self._read = threading.Lock(), 0, 0
        self()

    def __call__(self, *, found: int = 0, read: int = 0) -> None:
        with self._lock:
            self._found, self._read = self._found + found, self._read + read
            self._progress(Progress(self._stage, self._read, self._found or None))


def ingest(
    study: Study, paths: Sequence[str], state: State, store: Store, options: PipelineOptions, progress: OnProgress
) -> list[InputRecord]:
    """Read the files on workers, a large one in parts, and return what each held."""
    if not paths:
        return []
    with local_ref(_PartsRead(len(paths), progress)) as count:
        results = run_job(
            options, store, tuple[str, int, InputRecord], lambda job: ingest_job(job, study, paths, state, store, count)
        )
    by_file = groupby(sorted(results, key=lambda result: result[:2]), key=lambda result: result[0])
    return [reduce(InputRecord.absorb, (source for _, _, source in parts)) for _, parts in by_file]


def ingest_job(
    pipeline: beam.Pipeline, study: Study, paths: Sequence[str], state: State, store: Store, count: LocalRef[_PartsRead]
) -> Any:
    """Add the job's steps to a pipeline. They give (path, offset, InputRecord), with −1 for the file's identity."""
    ingester = Ingester(
        Summarizer(study), BeamFiles(), store, state.frozen_through, frozenset(state.known), state.open_files
    )
    surveys = pipeline | "Files" >> beam.Create(paths, reshuffle=len(paths) > 1) | "Survey" >> beam.Map(ingester.survey)
    parts = (
        surveys
        | "Parts" >> beam.FlatMapTuple(lambda source, parts: _parts(source, parts, count))
        | "Spread" >> beam.Reshuffle()
        | "Read" >> beam.MapTuple(lambda path, part: _read(path, part, ingester, count))
    )
    identities = surveys | "Identities" >> beam.MapTuple(lambda source, _: (source.path, -1, source))
    return (identities, parts) | beam.Flatten()


def _parts(source: InputRecord, parts: list[Part], count: LocalRef[_PartsRead]) -> list[tuple[str, Part]]:
    count.tell(found=len(parts))
    return [(source.path, part) for part in parts]


def _read(path: str, part: Part, ingester: Ingester, count: LocalRef[_PartsRead]) -> tuple[str, int, InputRecord]:
    record = ingester.take_part(path, part)
    count.tell(read=1)
    return path, part[0], record
