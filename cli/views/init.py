"""What `init` does and prints."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from ldpstream.analysis.planning.drafting import draft_study
from ldpstream.cli import terminal
from ldpstream.pipelines.ingest_job import find_files
from ldpstream.protocol.errors import InputError, naming_full_disk
from ldpstream.readers.all_columns import sample_of
from ldpstream.readers.cells.types import as_text
from ldpstream.schemas.input import Input
from ldpstream.schemas.study_file import parse_input
from ldpstream.transforms.files.beam_files import BeamFiles

_MOST_FILES, _MOST_ROWS = 20, 200_000
"""How much of the input a draft is made from."""
_MOST_SHOWN = 3


def write_draft(inputs: Sequence[str], out: Path, keys: dict[str, object]) -> None:
    """Write a study file for some events, given the keys of [input] that it takes to read them."""
    if out.exists():
        raise InputError(f"{out} is already there. Name another file with --out.")
    given = parse_input({key: value for key, value in keys.items() if value})
    draft, warnings = draft_study(inputs[0], _sample(find_files(inputs), given), given)
    with naming_full_disk(out):
        out.write_text(draft, encoding="utf-8")
    terminal.warn(*warnings)
    shown = shlex.join([str(out), *inputs[:_MOST_SHOWN]]) + (" ..." if len(inputs) > _MOST_SHOWN else "")
    terminal.say(
        f"Wrote {out}. Edit the lines marked EDIT, and then see how it reads your events:",
        f"  ldpstream check {shown}",
    )


def _sample(paths: Sequence[str], given: Input) -> pa.Table:
    """Return the first rows of files from all over the input. Where there are several, every cell is taken as text."""
    tables, faults = [], []
    for path in paths[:: -(-len(paths) // _MOST_FILES)]:
        try:
            tables.append(sample_of(BeamFiles(), path, given))
        except InputError as fault:
            faults.append(fault)
    if not tables:
        raise faults[0]
    terminal.warn(*map(str, faults[:3]))
    if len(tables) == 1:
        return tables[0]
    firsts = (table[: _MOST_ROWS // len(tables)] for table in tables)
    texts = (pa.table({name: as_text(table[name].combine_chunks()) for name in table.column_names}) for table in firsts)
    return pa.concat_tables(texts, promote_options="permissive")
