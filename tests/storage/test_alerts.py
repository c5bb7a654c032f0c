from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from prometheus_client.parser import text_string_to_metric_families

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.estimators.changes import ChangeFinder
from ldpstream.protocol.estimators.limits import beyond
from ldpstream.protocol.estimators.series import TabledSeries
from ldpstream.protocol.evidence import Sample
from ldpstream.protocol.messages import Counts
from ldpstream.schemas import parse_study
from support import metrics, worlds
from support.command import between, csv_rows, drop, write_parquet, write_study

BAD = "<!channel> & *2*"
LIMIT = {"segment": "version", "above": 0.2, "webhook": "HOOK"}


def keys(*alerts):
    return worlds.adaptive_keys(16, epsilon=4.0, input={}, segments={"version": "any"}, alerts=list(alerts))


def events(*, is_rolled_back=False):
    """From the 5th day to the 8th, half of the users crash in 60% of their events, and not in 2%."""
    day, user = np.nonzero(np.ones((16, 8000)))
    is_new, is_bad = user % 2 == 0, (day >= 4) & (day < 8)
    crashed = np.random.default_rng(0).random(len(user)) < np.where(is_new & is_bad, 0.6, 0.02)
    version = np.where(is_new & (is_bad | (not is_rolled_back)), BAD, "1")
    return pa.table({"user": user, "time": worlds.START + day * worlds.DAY, "value": crashed, "version": version})


@pytest.fixture
def run(ldpstream, key_file):
    def days(study_keys, first, last, **kinds):
        path = write_parquet(between(events(**kinds), first - 1, last), f"{first}.parquet")
        return ldpstream("run", write_study(study_keys), path, "--out", "out", "--key", key_file, "--until", last)

    return days


def logged():
    return [(int(row["epoch"]), row["segment"], row["state"]) for row in csv_rows("out/public/alerts.csv")]


def gauges(text):
    families = text_string_to_metric_families(text)
    return {(each.name, each.labels["segment"]): each.value for family in families for each in family.samples}


def test_an_alert_fires_outlasts_a_webhook_that_is_down_and_ends(run, webhook, ldpstream):
    segment, webhook.status = f"version={BAD}", 503
    result = run(keys(LIMIT), 1, 7)
    assert logged() == [(5, segment, "firing")]
    assert "is above 20.0%" in result.out
    assert "waiting for the webhook HOOK: 1. It answered with the status 503." in result.err
    assert "is above 20.0%" in ldpstream("status", "out", "--check", status=1).err
    shown = gauges(ldpstream("status", "out", "--prometheus").out)
    assert shown["ldpstream_alert", segment] == 1
    assert 0.2 < shown["ldpstream_estimate_low", segment] < shown["ldpstream_estimate", segment]

    webhook.status = 200
    run(keys(LIMIT), 8, 16)
    ((post,), (_, (over, _, state))) = webhook.posts, logged()
    assert (9 <= over <= 11, state) == (True, "over")
    assert [each["state"] for each in post["alerts"]] == ["firing", "over"]
    assert ("<" in post["text"], post["mrkdwn"]) == (False, False)
    assert "&lt;!channel&gt; &amp; *2*" in post["text"]
    ldpstream("status", "out", "--check")
    ldpstream("run", "study.toml", "8.parquet", "--out", "out")
    assert len(webhook.posts) == 1
    assert not any(b"secret-path" in path.read_bytes() for path in Path("out").rglob("*") if path.is_file())


def test_an_alert_on_changes_ends_with_a_recovery_or_a_rollback(run):
    run(keys({}), 1, 16, is_rolled_back=True)
    assert [each for each in logged() if each[1]] == [(5, f"version={BAD}", "firing"), (11, f"version={BAD}", "over")]
    assert [state for _, segment, state in logged() if not segment] == ["firing", "over"]


def test_alerts_may_be_added_and_taken_out_in_a_running_study(run, monkeypatch):
    monkeypatch.delenv("HOOK", raising=False)
    run(keys(), 1, 6)
    assert not Path("out/public/alerts.csv").exists()
    assert "Set the environment variable HOOK" in run(keys(LIMIT), 7, 7).err
    run(keys(), 8, 8)
    assert [(epoch, state) for epoch, _, state in logged()] == [(7, "firing"), (8, "over")]


@pytest.mark.parametrize(("answers", "limit", "side"), [(3, 0.001, 1), (30, 0.05, 1), (30, 0.05, -1)])
def test_a_value_that_stays_at_the_limit_seldom_fires(answers, limit, side):
    random, lie, fired = np.random.default_rng(0), 1 / (1 + np.exp(4)), 0
    series = TabledSeries.of(("",), (np.array([[0, 1]]) - lie) / (1 - 2 * lie), None)
    for _ in range(40):
        finder, found = ChangeFinder(30), False
        for epoch, ones in enumerate(random.binomial(answers, lie + limit * (1 - 2 * lie), 30), start=1):
            finder.step(epoch, Sample.simple(Counts.of_dense([answers - ones, ones])), series, 1e-9)
            found |= bool(beyond(finder.blocks, series, limit, side, 0.05 / 30))
        fired += found
    assert fired <= 0.05 * 40


@pytest.mark.parametrize(
    ("alert", "words"),
    [
        ({"above": 0.1}, "alerts.metric should be one of crashes"),
        ({"metric": "crashes", "above": 5}, "For 5%, write 0.05"),
        ({"metric": "latency", "above": 0.1}, 'needs `what`: "up to'),
        ({"metric": "screens", "what": "nowhere", "above": 0.1}, "one of its items"),
        ({"segment": "planet"}, "not in \\[segments\\]"),
        ({"webhook": "https://example.invalid/secret"}, "should name an environment variable"),
        ({"abov": 0.1}, "Did you mean"),
    ],
)
def test_an_alert_that_does_not_fit_is_refused(alert, words):
    with pytest.raises(InputError, match=words) as refusal:
        parse_study(metrics.keys() | {"alerts": [alert]})
    assert "/secret" not in str(refusal.value)


def test_a_stream_says_and_posts_its_alerts(ldpstream, key_file, webhook):
    drop(between(events(), 0, 7), "in/a")
    flags = "--source", "in", "--out", "out", "--key", key_file, "--idle", "0s", "--until", 6
    out = ldpstream("stream", write_study(keys(LIMIT)), *flags).out
    assert f"Alert, 2024-01-05: test for version={BAD} is above 20.0%" in out
    assert len(webhook.posts) == 1
