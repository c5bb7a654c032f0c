"""private/rejected/: rows that could not be used, as lines of JSON. They hold raw values, so they expire.

A file is as old as its modification time, which every release's files have. Rewriting one would make it young again,
and a bucket's times cannot be set, so a rewritten file carries its first time in its name.
"""

import json
import re
from typing import Any

from ldpstream.schemas.records import stamp
from ldpstream.storage.files import Files

REJECTED_FOLDER = "private/rejected"
_NAME = re.compile(r"(?P<stem>.*?)(-since-(?P<time>\d+))?\.jsonl", re.DOTALL)


def rejected_line(record: dict[str, Any], origin: str, fingerprint: str) -> bytes:
    """Return a line of such a file."""
    return json.dumps(record | {"file": origin} | stamp(fingerprint)).encode() + b"\n"


def rejected_files(files: Files, root: str) -> dict[str, float]:
    """Return the path of each file in an output folder, and the Unix time at which its rows were written."""
    return {
        path: min(modified, float(name["time"] or modified))
        for path, (_, modified) in files.listing(f"{root.rstrip('/')}/{REJECTED_FOLDER}").items()
        if (name := _NAME.fullmatch(path))
    }


def dated_path(path: str, written_at: float) -> str:
    """Return where to rewrite a file, so that it keeps its age."""
    return _NAME.sub(rf"\g<stem>-since-{int(written_at)}.jsonl", path)
