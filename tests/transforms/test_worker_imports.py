"""A new worker's threads import modules at the same time, as they unpickle their first elements."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ON_WORKERS = ("devices", "pipelines", "protocol", "readers", "schemas", "storage", "transforms")


@pytest.mark.parametrize("folder", ON_WORKERS)
def test_no_package_imports_its_own_modules_as_it_loads(folder):
    """One thread would hold the package's lock and wait for the module's, and another the other way round."""
    packages = list((ROOT / folder).rglob("__init__.py"))
    assert packages
    for path in packages:
        name = ".".join(["ldpstream", *path.parent.relative_to(ROOT).parts])
        imports = [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.ImportFrom)]
        assert not [node.module for node in imports if node.level or f"{node.module}.".startswith(f"{name}.")], name
