import json
import re
import subprocess
import sys

import pytest

from support import worlds
from support.command import SCRIPT, csv_rows, write_study
from support.reference import Thresh


def test_audit_gives_the_loss_and_its_parts(ldpstream):
    keys = worlds.study_keys(365, calibration="paper", epsilon=1.0, users=10**6, expect={"events_per_epoch": 1000})
    result = ldpstream("audit", write_study(keys), "--json")
    facts, thresh = json.loads(result.out), Thresh(10**6, 365, 10**6, 1, 1000, 1, 0.05)
    votes, estimates = 1 // (4 * thresh.a), 1 // (4 * thresh.b)
    assert facts["epsilon_spent"] == pytest.approx(2 * votes * thresh.a + estimates * thresh.b)
    assert (facts["roles"][0]["yes_votes"], facts["roles"][0]["estimates"]) == (votes, estimates)
    assert "promises nothing" in result.err
    assert "ε = 2 of the 2 allowed" in ldpstream("audit", write_study(worlds.study_keys())).out


def test_audit_does_not_import_beam(ldpstream):
    command = [sys.executable, "-X", "importtime", SCRIPT, "audit", write_study(worlds.study_keys())]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "ldpstream.protocol" in imports
    assert "apache_beam" not in imports


def test_the_demos_updates_come_from_votes(ldpstream):
    result = ldpstream("demo", "--out", "demo")
    assert {1, 21, 38} <= {
        int(row["epoch"]) for row in csv_rows("demo/out/public/estimates.csv") if row["updated"] == "true"
    }
    assert float(re.search(r"off by ([\d.]+) percentage points on average", result.out)[1]) < 3
    assert "bad release: change detected" in result.out
