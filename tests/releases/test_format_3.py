"""What release 0.3.0 stored goes on under today's code. `record.py` made the archives, which never change.

`test_format_2.py` says what is fixed for each calibration, and `test_formats_from_2.py` has more checks.
"""

from pathlib import Path

import pytest

from ldpstream.analysis import compare, rollup
from support.releases import (
    RECORDS,
    Release,
    Stop,
    assert_counts_the_same_users,
    assert_estimates_agree,
    assert_one_role_each,
    go_on,
)

RELEASE = Release(RECORDS / "format-3")
WITH_FIXED_ROLES = RELEASE.cases("*-tuned-*") + RELEASE.cases("*-paper-*")


@pytest.mark.parametrize("case", [case for case in RELEASE.cases("*-key") if case not in WITH_FIXED_ROLES])
def test_an_adaptive_folder_goes_on(case, ldpstream, request):
    RELEASE.unpack(case)
    stop, has_key = Stop.of_unpacked_folder(), Path("key").exists()
    go_on(ldpstream, request, case, *(["--key", "key"] if has_key else []))
    stop.assert_past_is_kept()
    # Without a given key the same users are called, with new noise.
    ours, theirs = ([report[: 4 if has_key else 3] for report in each] for each in stop.under_standing_schedule())
    assert ours == theirs
    assert ours or "questions" not in case
    assert_one_role_each()
    assert_counts_the_same_users()
    assert_estimates_agree(after=stop.closed)


def test_the_answers_and_alerts_of_an_amended_study_are_read(ldpstream):
    RELEASE.unpack("run-questions-given-key")
    assert 'ldpstream_alert{metric="mean"' in ldpstream("status", "out", "--prometheus").out
    found = compare("expected", "7..8", "3..4", metric="any")
    assert found.low > 0.5
    assert {"any", "distribution", "filtered"} <= set(rollup("expected", "week")["metric"].to_pylist())
