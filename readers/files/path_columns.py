"""Columns that are written in a file's path, and not in the file."""

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from urllib.parse import unquote

import pyarrow as pa

from ldpstream.readers.columns import Chunk
from ldpstream.schemas.input import Input

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
"""Hive's name for the folder of rows whose cell is null."""
_EXTENSION = re.compile(r"(?:\.\w+)?(?:\.(?:gz|zst|bz2|xz))?$")


def path_columns(path: str, given: Input) -> dict[str, str]:
    """Return the cells of Hive's folders, such as dt=2026-01-01, and those that input.from_path finds at the end."""
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    cells = {unquote(name): "" if cell == _NO_PARTITION else unquote(cell) for name, cell in pairs if name}
    return cells | _matched(path, given.from_path) if given.from_path else cells


def path_hint(path: str, column: str, given: Input) -> str:
    """Return how the path might give a column that its file lacks."""
    if given.from_path:
        return "" if _matched(path, given.from_path) else " input.from_path does not match the end of this path."
    pattern = json.dumps(f"{{{column}}}{_EXTENSION.findall(path)[0]}", ensure_ascii=False)
    return f" If it is in the file's name, set input.from_path = {pattern}."


def _matched(path: str, pattern: str) -> dict[str, str]:
    """Return the cells that a pattern such as "{time}/*/{user}.json" finds at the end of a path, or none."""
    pieces = re.split(r"\{([^{}/]+)\}", pattern)
    between = [re.escape(piece).replace(r"\*", "[^/]*") for piece in pieces[::2]]
    found = re.search(f"(?:^|/){'([^/]+?)'.join(between)}$", path)
    return dict(zip(pieces[1::2], found.groups(), strict=True)) if found else {}


def with_cells(chunk: Chunk, cells: Mapping[str, str], order: Collection[str]) -> Chunk:
    """Return a chunk with a constant column for each cell of its path, and its columns in the given order."""
    if not cells:
        return chunk
    table = chunk.table
    for name, cell in cells.items():
        table = table.append_column(name, pa.repeat(cell, len(table)))
    return replace(chunk, table=table.select(list(dict.fromkeys(order))))
