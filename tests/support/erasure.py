"""Searches a folder as an auditor would, and kills a command at each of its writes."""

import itertools
import json
import shutil
from pathlib import Path

import pyarrow as pa
import pytest

from ldpstream.storage.files import LocalFiles
from support.command import avro_rows


def private_bytes(out="out"):
    """Return all of private/, with each table decompressed, and with every entry of its dictionaries."""
    parts = []
    for path in (path for path in Path(out, "private").rglob("*") if path.is_file()):
        parts += [path.name.encode(), content := path.read_bytes()]
        if path.suffix == ".avro":
            parts.append(json.dumps(avro_rows(path)).encode())
        if path.suffix == ".tables":
            for offset, size, *_ in json.loads(content[-8 - int.from_bytes(content[-8:], "little") : -8])["pieces"]:
                table = pa.ipc.open_stream(content[offset : offset + size]).read_all()
                if "user" in table.column_names:
                    parts += [json.dumps(chunk.dictionary.to_pylist()).encode() for chunk in table["user"].chunks]
    return b"\n".join(parts)


def stored_among(ids, out="out"):
    content = private_bytes(out)
    return {user for user in ids if f'"{user}"'.encode() in content}


def forget(ldpstream, ids, out="out", **keywords):
    Path("erase.txt").write_text("".join(f"{user}\n" for user in ids), encoding="utf-8")
    return ldpstream("forget", out, "--users", "erase.txt", **keywords)


class Killed(BaseException):
    pass


def killed_at_each_change(command):
    """Yield once for each change that a command makes to `out`: put the folder back, and kill it just before that."""
    shutil.copytree("out", "start")
    for fatal in itertools.count():
        shutil.rmtree("out")
        shutil.copytree("start", "out")
        with pytest.MonkeyPatch.context() as patch:
            changes = itertools.count()
            for name in ("create", "move", "delete"):
                patch.setattr(LocalFiles, name, _dying(name, changes, fatal))
            try:
                command()
                return
            except Killed:
                pass
        yield fatal


def _dying(name, changes, fatal):
    plain = getattr(LocalFiles, name)

    def change(files, path, *rest):
        if next(changes) < fatal:
            return plain(files, path, *rest)
        if name == "create":
            Path(path).write_bytes(b"torn")
        raise Killed

    return change
