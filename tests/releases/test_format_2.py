"""What release 0.2.0 stored goes on under today's code. `record.py` made the archives, which never change.

With `tuned` and `paper`, a given key fixes every later message. With `adaptive` the center may improve, so only what
`support.releases.Stop` describes is fixed. `test_user_side.py` pins the users.
"""

import io
import shutil
from dataclasses import replace
from pathlib import Path

import fastavro
import pyarrow as pa
import pytest

from ldpstream.analysis import Oracle
from ldpstream.analysis.report.page import write_report
from ldpstream.schemas.records import write_avro
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.folder import PrivateFolder
from ldpstream.storage.state.archive import Archive
from support.command import avro_rows
from support.releases import (
    RECORDS,
    Release,
    Stop,
    assert_counts_the_same_users,
    assert_estimates_agree,
    assert_one_role_each,
    go_on,
)

RELEASE = Release(RECORDS / "format-2")
WITH_FIXED_ROLES = RELEASE.cases("*-tuned-*") + RELEASE.cases("*-paper-*")
WITH_VOTERS = "run-voters-given-key"
ADAPTIVE = [case for case in RELEASE.cases("*-given-key") if case not in (*WITH_FIXED_ROLES, WITH_VOTERS)]


def go_on_under_its_key(ldpstream, request, case):
    """Continue an adaptive folder, and check what is fixed. Return the stop, and what its schedule made users send."""
    RELEASE.unpack(case)
    stop = Stop.of_unpacked_folder()
    go_on(ldpstream, request, case, "--key", "key")
    stop.assert_past_is_kept()
    ours, theirs = stop.under_standing_schedule()
    assert ours == theirs
    assert_one_role_each()
    assert_counts_the_same_users()
    assert_estimates_agree(after=stop.closed)
    return stop, ours


@pytest.mark.parametrize("case", ADAPTIVE)
def test_an_adaptive_folder_goes_on_under_its_key(case, ldpstream, request):
    go_on_under_its_key(ldpstream, request, case)


def test_live_voters_of_each_kind_of_metric_keep_their_anchors_and_spent_yeses(ldpstream, request):
    """Everyone's value changes in epoch 7. A yes sends 1 half the time, and a no hardly ever."""
    stop, standing = go_on_under_its_key(ldpstream, request, WITH_VOTERS)
    rows = [row for row in avro_rows("out/public/estimates.avro") if not row["segment"]]
    assert {row["metric"] for row in rows} == {"rate", "mean", "distribution", "frequency"}
    assert all(row["votes"] >= 30 for row in rows if row["epoch"] == stop.closed)
    assert all(row["ones"] >= row["votes"] / 4 > 0 for row in rows if row["epoch"] == 7)
    assert {epoch for epoch, kind, _, _ in standing if kind == "vote"} == {5, 6, 7}
    assert {epoch for epoch, kind, _, _ in standing if kind == "estimate"} == {5, 6}

    # Those whose id is 0, 1 or 2 modulo 60 changed before the stop, and so have no yes left.
    spent = {user for _, kind, user, _ in stop.reports if kind == "vote" and int(user) % 60 < 3}
    assert len(spent) >= 5
    assert [value for _, _, user, value in standing if user in spent] == [0] * 3 * len(spent)


def test_an_adaptive_folder_with_its_own_key_calls_the_same_users_with_new_noise(ldpstream, request):
    RELEASE.unpack(case := "run-rate-own-key")
    stop = Stop.of_unpacked_folder()
    go_on(ldpstream, request, case)
    stop.assert_past_is_kept()
    ours, theirs = ([report[:3] for report in each] for each in stop.under_standing_schedule())
    assert ours == theirs != []
    assert_one_role_each()
    assert_counts_the_same_users()


def test_what_was_published_is_read_as_it_is(ldpstream):
    """A query runs today's estimator on the published answers, so in an adaptive study it may move a little."""
    RELEASE.unpack("run-discovery-given-key")
    leaders = avro_rows("expected/estimates.avro")[-1]["top"]
    shares = Oracle("expected").query([leader["item"] for leader in leaders])
    margins = [pytest.approx(each["estimate"], abs=(each["estimate"] - each["low"]) / 4) for each in leaders]
    assert list(shares.estimate) == margins != []
    assert "report.html" in ldpstream("report", "expected").out


def archive_as_released(through):
    """Move the rows through an epoch into an archive, as the release did in a longer study: in its own files' bytes."""
    folder = PrivateFolder(LocalFiles(), "out", "")
    state, avro = folder.refreshed(), io.BytesIO()
    with open("out/public/estimates.avro", "rb") as file:
        reader = fastavro.reader(file)
        early = [record for record in reader if record["epoch"] <= through]
        write_avro(avro, reader.writer_schema, early, state.plan.fingerprint)
    contents = {"estimates.avro": avro.getvalue()}
    for path in Path("out/public").glob("*.csv"):
        header, *lines = path.read_bytes().splitlines(keepends=True)
        contents[path.name] = header + b"".join(line for line in lines if int(line.partition(b",")[0]) <= through)
    stored = folder.store.write("archive", [pa.table({name: [content] for name, content in contents.items()})])
    later = [row for row in state.estimates if row.epoch > through]
    folder.replace_state(replace(state, estimates=later, archive=Archive(through, stored)))


@pytest.mark.parametrize("case", ["run-metrics-given-key", "run-tuned-mean-given-key"])
def test_an_archive_with_an_older_schema_or_without_changes_csv_goes_on(case, ldpstream, request):
    RELEASE.unpack(case)
    go_on(ldpstream, request, case, "--key", "key")
    expected = {path.name: path.read_bytes() for path in Path("out/public").glob("*.*")}
    shutil.rmtree("out")
    RELEASE.unpack(case)
    archive_as_released(through=2)
    assert "Lately an epoch has had about" in ldpstream("status", "out").out
    go_on(ldpstream, request, case, "--key", "key")
    assert {path.name: path.read_bytes() for path in Path("out/public").glob("*.*")} == expected
    assert "changes.csv" in expected


def test_the_report_says_from_when_changes_were_looked_for(ldpstream, request):
    RELEASE.unpack(case := "run-tuned-mean-given-key")
    assert "Changes were not looked for in these results" in write_report(Path("out")).read_text()
    go_on(ldpstream, request, case, "--key", "key")
    assert "Changes were not looked for before 6 Jan 2024" in write_report(Path("out")).read_text()
