import json
import re
import tomllib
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


def test_a_segment_is_not_taken_for_the_value_nor_a_measurement_for_the_user(ldpstream):
    rows = "".join(f"2025-03-10,d{n % 50},{'ab'[n % 2]},{n % 7}\n" for n in range(400))
    Path("log.csv").write_text("time,device_id,platform,duration_ms\n" + rows)
    ldpstream("init", "log.csv")
    assert load_study("study.toml").input.value == "duration_ms"
    assert "whose names suggest it" not in Path("study.toml").read_text()


def each(count, prefix="x"):
    return [f"{prefix}{n % count}" for n in range(200)]


@pytest.mark.parametrize(
    ("columns", "user"),
    [
        ({"event_id": each(200), "user_id": [None] * 200, "visitor_uuid": each(10)}, "visitor_uuid"),
        ({"_row_id": each(200), "device_id": each(30), "distinct_id": each(20), "insert_id": each(200)}, "distinct_id"),
        ({"userAgent": each(50), "sessionId": each(60), "userId": each(20)}, "userId"),
        (
            {"id": each(200), "body.post.user.login": each(40), "actor.login": each(30), "actor.id": each(30)},
            "actor.id",
        ),
        ({"network_userid": each(200), "domain_userid": each(9), "user_ipaddress": each(8)}, "domain_userid"),
        ({"client_id": each(1), "user_pseudo_id": each(50)}, "user_pseudo_id"),
        ({"user_id": each(200)}, "user_id"),
        ({"event_id": each(200), "session_id": each(40), "user_id": ["a"] + [None] * 199}, ""),
        ({"device_id": each(200), "device_model": each(5)}, ""),
        ({"uid": each(200), "account_ref": each(20)}, ""),
        ({"registration": each(20), "target_user_id": each(20)}, ""),
    ],
)
def test_the_user_is_chosen_by_name_and_repetition_or_left_open(ldpstream, columns, user):
    write_parquet(pa.table(columns | {"at": [1_704_067_200] * 200, "crashed": [True, False] * 100}), "events")
    assert ("left empty" in ldpstream("init", "events").err) == (not user)
    assert tomllib.loads(Path("study.toml").read_text())["input"]["user"] == user
    result = ldpstream("check", "study.toml", "events", status=0 if user else 2)
    assert user or "input.user should name the column that tells people apart" in result.err


@pytest.mark.parametrize(("cell", "is_warned"), [("7", True), ("2025-03-10", False)])
def test_a_draft_says_when_no_column_holds_times(ldpstream, cell, is_warned):
    Path("log.csv").write_text("user,hour,value\n" + "".join(f"u{n % 20},{cell},1\n" for n in range(100)))
    assert ("No column was read as times" in ldpstream("init", "log.csv").err) == is_warned


def drafted_segments(ldpstream, columns):
    write_parquet(pa.table({"user_id": each(20), "at": [1_704_067_200] * 200} | columns), "events")
    ldpstream("init", "events")
    offered = Path("study.toml").read_text().partition("# [segments]\n")[2]
    return list(tomllib.loads(re.sub("(?m)^# ", "", offered)))


def test_no_value_or_outcome_is_offered_as_a_segment(ldpstream):
    outcomes = [
        "conversion",
        "conversions",
        "tier",
        "plan_tier",
        "model_score",
        "purchase_country",
        "channel",
        "released",
    ]
    usual = ["appVersion", "context.os.name", "geo.country", "device_model", "platform"]
    unsteady = {"language": each(7), "region": ["eu"] * 20 + [None] * 180, "browser": [True, False] * 100}
    columns = {"crashed": [True, False] * 100} | dict.fromkeys([*outcomes, *usual], each(2)) | unsteady
    assert drafted_segments(ldpstream, columns) == usual


def test_the_only_value_is_no_segment_whatever_its_name(ldpstream):
    assert "version" not in drafted_segments(ldpstream, {"version": each(2)})


def test_a_draft_exposes_nothing_even_with_its_suggestions_taken(ldpstream):
    drafted_segments(ldpstream, {"ms": [5, 7, 9, None] * 50, "page": each(3), "platform": each(2)})
    draft = Path("study.toml").read_text()
    head, _, rest = draft.partition("\n[statistic]\n")
    suggested = re.findall(r"^# (\[.*|\S+ = .*)", rest[rest.index("# [[metrics]]") :], re.MULTILINE)
    Path("all.toml").write_text("\n".join([head.replace('value = "ms"', ""), *suggested]))
    assert (len(load_study("all.toml").metrics), list(load_study("all.toml").segments)) == (2, ["platform"])
    for study in ("study.toml", "all.toml"):
        assert json.loads(ldpstream("audit", study, "--json").out)["exposed"] == []


MOMENTS = [f"2025-03-10 {n % 24:02}:{n % 59:02}:07" for n in range(200)]
EVENTS, NOTHING = ["page_view", "page_view", "purchase", "scroll"] * 50, [None] * 200
VENDORS_FLAGS = {f"br_features_{n}": [True, False] * 100 for n in range(12)}


@pytest.mark.parametrize(
    ("columns", "chosen"),
    [
        (
            {"app_id": each(1), "etl_tstamp": MOMENTS, "derived_tstamp": MOMENTS, "true_tstamp": NOTHING}
            | {"event_id": each(200), "user_id": NOTHING, "domain_userid": each(20), "se_value": NOTHING}
            | {"event_name": EVENTS, **VENDORS_FLAGS},
            ("domain_userid", "derived_tstamp", "event_name"),
        ),
        (
            {"server_upload_time": MOMENTS, "user_creation_time": MOMENTS, "event_time": MOMENTS}
            | {"user_id": [None, "a", "b", "c"] * 50, "device_id": each(40), "amplitude_id": each(20)}
            | {"is_attribution_event": [False] * 200, "event_type": EVENTS, **VENDORS_FLAGS},
            ("amplitude_id", "event_time", "event_type"),
        ),
        (
            {"event_date": ["20250310"] * 200, "event_timestamp": [1_741_600_000_000_000 + n for n in range(200)]}
            | {"event_name": EVENTS, "event_value_in_usd": [5.0] + [None] * 199, "user_id": NOTHING}
            | {"user_pseudo_id": each(20), "user_first_touch_timestamp": [1_741_500_000_000_000] * 200},
            ("user_pseudo_id", "event_timestamp", "event_name"),
        ),
        (
            {"household_id": each(20), "read_at": MOMENTS, "unit": each(1), "kwh": range(200)},
            ("household_id", "read_at", "kwh"),
        ),
        (
            {"date": ["2025-03-10"] * 200, "time": [each[11:] for each in MOMENTS], "user": each(20), "ms": range(200)},
            ("user", ("date", "time"), "ms"),
        ),
    ],
    ids=["Snowplow", "Amplitude", "GA4", "households", "a W3C log"],
)
def test_the_columns_of_usual_exports(ldpstream, columns, chosen):
    ldpstream("init", write_parquet(pa.table(columns), "events"))
    given = load_study("study.toml").input
    assert (given.user, given.time, given.value) == chosen
    ldpstream("check", "study.toml", "events")


def test_the_path_of_otlp_events_is_named_and_works(ldpstream):
    def attribute(key, text):
        return [{"key": key, "value": {"stringValue": text}}]

    records = [{"timeUnixNano": f"17416000{n:02}000000000", "severityText": "AB"[n % 2]} for n in range(10)]
    lines = (
        {
            "resourceLogs": [
                {"resource": {"attributes": attribute("user.id", user)}, "scopeLogs": [{"logRecords": records}]}
            ]
        }
        for user in "abc"
    )
    Path("logs.json").write_text("\n".join(map(json.dumps, lines)))
    assert "--events resourceLogs.scopeLogs.logRecords" in ldpstream("init", "logs.json", status=2).err
    ldpstream("init", "logs.json", "--events", "resourceLogs.scopeLogs.logRecords")
    facts = json.loads(ldpstream("check", "study.toml", "logs.json", "--json").out)
    assert (facts["users"], load_study("study.toml").input.value) == (3, "severityText")


@pytest.mark.parametrize("content", [b"", b"\n\n", b"\xef\xbb\xbf"])
def test_an_empty_file_is_called_empty(ldpstream, content):
    Path("log.csv").write_bytes(content)
    assert "log.csv is empty" in ldpstream("init", "log.csv", status=2).err
