"""A program that was written against a release still finds all that it names."""

import json
import runpy

import pytest

from support.releases import RECORDS


@pytest.mark.parametrize("record", sorted(RECORDS.glob("*/surface.json")), ids=lambda path: path.parent.name)
def test_names_flags_and_study_keys_are_kept(record):
    released = json.loads(record.read_text())
    today = runpy.run_path(str(RECORDS / "surface.py"))["surface"]()
    for key, default in released["keys"].items():
        assert default in (today["keys"][key], "required"), key
    assert all(default != "required" or released["keys"].get(key) == default for key, default in today["keys"].items())
    for kind in ("python", "commands"):
        for name, before in released[kind].items():
            # What was required may become optional. Nothing else may change.
            now = [each.partition("=")[0] if each.partition("=")[0] in before else each for each in today[kind][name]]
            positional = [parameter for parameter in before if not parameter.startswith("*")]
            kept = [parameter for parameter in today[kind][name] if not parameter.startswith("*")]
            assert len(kept) >= len(positional), name
            assert all(old in (new, new.partition("=")[0]) for old, new in zip(positional, kept, strict=False)), name
            assert set(before) <= {*now, *today[kind][name]}, name
            assert all("=" in parameter for parameter in set(now) - set(before)), name
