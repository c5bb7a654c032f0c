"""Reads every column of a file, where no study names them: to draft a study, or to read a series."""

import json
import shlex
from collections.abc import Generator
from contextlib import closing

import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.readers.columns import Chunk
from ldpstream.readers.files import ReadableFiles
from ldpstream.readers.files.containers import members
from ldpstream.readers.files.damage import hiding_a_key, naming_damage
from ldpstream.readers.files.parts import WHOLE
from ldpstream.readers.files.path_columns import path_columns, with_cells
from ldpstream.readers.formats.choice import reader_for
from ldpstream.schemas.study import Input

_SAY_HOW = (
    "Say how it is written with --separator, --header, --events or --from-path, which become input.separator, "
    "input.header, input.events and input.from_path."
)


def sample_of(files: ReadableFiles, path: str, given: Input | None = None) -> pa.Table:
    """Return a file's first rows, with all its columns and those of its path."""
    with closing(all_columns(files, path, given or Input())) as chunks:
        return next(chunk.table for chunk in chunks if len(chunk.table))


def all_columns(
    files: ReadableFiles, path: str, given: Input, named: str | None = None
) -> Generator[Chunk, None, None]:
    """Yield a file's rows with all its columns. A file with no rows is refused.

    Without `named` the rows are events: they get the columns of their path too, and need a user, a time and a value.
    With it they are any table, whose header is found by the column of that name.
    """
    has_rows, has_columns, cells = False, False, {} if named else path_columns(path, given)
    with naming_damage(path), files.open(path) as stored:
        for file, _ in members(stored):
            with hiding_a_key(file, path, must_show_columns=False):
                reader = reader_for(file, given, {"value": named} if named else {})
                names = {name: name for name in reader.columns() or () if name}
                from_path = {name: cell for name, cell in cells.items() if name not in names}
                if not named and names and len(names) + len(from_path) < 3:
                    raise InputError(
                        f"{path} has the columns {list(names)}, and a study needs three: a user, a time and a value. "
                        + (_name_the_events(reader.events_path) if reader.events_path else _SAY_HOW)
                    )
                for chunk in reader.chunks(names, WHOLE) if names else ():
                    has_rows |= len(chunk.table) > 0
                    yield with_cells(chunk, from_path, [*names, *from_path])
                has_columns |= bool(names)
    if not has_rows:
        raise InputError(f"{path} {'has no rows' if has_columns else 'is empty'}. Give a file that has some events.")


def _name_the_events(path: str) -> str:
    flag, key = shlex.join(["--events", path]), json.dumps(path)
    return f"Its events seem to be in a list, so give {flag}, which becomes input.events = {key}."
