import glob
from pathlib import Path

import pytest

from ldpstream.protocol.errors import InputError
from ldpstream.readers.files.selection import Selection, refuse_tables, without_failed_attempts
from ldpstream.storage.files import LocalFiles

DATA = ["a.csv", "b.csv", "c.json", "x/d.csv", "x/y/e.csv", "_day=1/f.csv"]
HIDDEN = ["_SUCCESS", "g.csv.tmp", "_temporary/0/h.csv", "x/.ipynb_checkpoints/i.csv", "x/_raw/j.csv"]


def make(root, names):
    for name in names:
        Path(root, name).parent.mkdir(parents=True, exist_ok=True)
        Path(root, name).write_text("x")
    return [f"{root}/{name}" for name in names]


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("", DATA),
        ("*", DATA),
        ("*.csv", DATA[:2]),
        ("**/*.csv", [name for name in DATA if name.endswith(".csv")]),
        ("**.csv", [name for name in DATA if name.endswith(".csv")]),
        ("[!a].*", DATA[1:3]),
        ("{a,c}.*", ["a.csv", "c.json"]),
        ("?/", ["x/d.csv", "x/y/e.csv"]),
        ("*/_raw/*.csv", ["x/_raw/j.csv"]),
        ("_temporary", ["_temporary/0/h.csv"]),
    ],
)
def test_folders_and_globs_on_disk_and_in_a_bucket(tmp_path, pattern, names):
    root = tmp_path / "_in[1]"
    make(root, DATA + HIDDEN)
    assert Selection.of(f"{root}/{pattern}").files(LocalFiles()) == sorted(f"{root}/{name}" for name in names)
    selection = Selection.of(f"s3://b/in/{pattern}")
    listed = [path for name in [*DATA, *HIDDEN, "x/"] if (path := f"s3://b/in/{name}").startswith(selection.root)]
    assert selection.among(listed) == sorted(f"s3://b/in/{name}" for name in names)


@pytest.mark.parametrize("pattern", ["**/*.csv", "x/**/*.csv", "*/*.csv", "[a-b].csv", "**/y/*"])
def test_globs_are_pythons(tmp_path, pattern):
    make(tmp_path, DATA)
    place = f"{tmp_path}/{pattern}"
    assert Selection.of(place).files(LocalFiles()) == sorted(glob.glob(place, recursive=True))


def test_a_failed_attempt_that_a_shell_names_is_left_out_unless_it_is_all():
    assert without_failed_attempts(["/in/_temporary/0/a", "/in/a"]) == ["/in/a"]
    assert without_failed_attempts(["/in/_temporary/0/a"]) == ["/in/_temporary/0/a"]


@pytest.mark.parametrize(
    ("log", "kind"),
    [("_delta_log/0.json", "Delta"), (".hoodie/hoodie.properties", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")],
)
def test_a_table_with_a_log_is_refused_by_name(tmp_path, log, kind):
    paths = make(tmp_path, ["table/data/day=1/part.parquet", "beside/data/part.parquet", f"table/{log}"])
    refuse_tables(paths[1:2], LocalFiles())
    with pytest.raises(InputError, match=f"table is an? {kind} table"):
        refuse_tables(paths[:1], LocalFiles())
