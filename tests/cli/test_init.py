import json
from pathlib import Path

import pyarrow as pa
import pytest

from ldpstream.schemas import load_study
from support.command import write_parquet


@pytest.mark.parametrize(
    ("values", "kind"), [(["yes", "no"], "rate"), (["31337.5", "NA"], "mean"), (["/secret", "/b"], "frequency")]
)
def test_a_draft_fits_its_file_and_holds_none_of_its_values(ldpstream, values, kind):
    rows = "".join(f"2025-03-{n % 9 + 10}T08:00:00Z;{values[n % 20 == 0]};d{n % 50}\n" for n in range(400))
    Path("log.csv").write_text("created_at;result;Device ID\n" + rows)
    ldpstream("init", "log.csv")
    study = load_study("study.toml")
    assert (study.statistic.kind, study.columns) == (
        kind,
        {"user": "Device ID", "time": "created_at", "value": "result"},
    )
    assert f" {values[0]}" not in Path("study.toml").read_text().replace('"', " ")
    assert json.loads(ldpstream("check", "study.toml", "log.csv", "--json").out)["epochs"][0]["epoch"] == 1
    assert "already there" in ldpstream("init", "log.csv", status=2).err


def test_a_columns_name_stays_text(ldpstream):
    hostile = 'x"\nepsilon = 99 # {user}\x7f'
    write_parquet(pa.table({"user": ["a"], "time": [1_704_067_200], hostile: [True]}), "events")
    ldpstream("init", "events", "--out", "s.toml")
    assert (load_study("s.toml").epsilon, load_study("s.toml").input.value) == (1, hostile)
