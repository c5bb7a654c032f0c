"""Puts the client's module, and every module that it imports on loading, into the package as `_source`."""

import ast
import re
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_CLIENT = "devices.client.client"


class SourceHook(BuildHookInterface):  # type: ignore[type-arg]  # releases differ in how many parameters it has
    """The modules get a name of their own, so that this package and all of ldpstream can be installed together."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if Path(self.root, "ldpstream_client/_source").exists():  # this is an unpacked source distribution
            return
        checkout, source = Path(self.root).parents[1], Path(self._scratch.name)
        for path in _imported(checkout, _CLIENT, set()):
            copy = source / path.relative_to(checkout)
            copy.parent.mkdir(parents=True, exist_ok=True)
            text = re.sub(r"(?m)^( *from ldpstream)\.", r"\1_client._source.", path.read_text(encoding="utf-8"))
            copy.write_text(text, encoding="utf-8")
        for folder in [source, *filter(Path.is_dir, source.rglob("*"))]:
            (folder / "__init__.py").touch()
        build_data["force_include"][str(source)] = "ldpstream_client/_source"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


def _imported(checkout: Path, module: str, found: set[Path]) -> set[Path]:
    """Add a module's file to those found, with the files that it imports. A name that is no module is passed over."""
    path = checkout.joinpath(*module.split(".")).with_suffix(".py")
    if path in found or not path.exists():
        return found
    found.add(path)
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module and node.module.startswith("ldpstream."):
            name = node.module.removeprefix("ldpstream.")
            for each in [name, *(f"{name}.{alias.name}" for alias in node.names)]:
                _imported(checkout, each, found)
    return found
