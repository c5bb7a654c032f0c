import json
import re
import tarfile
from html.parser import HTMLParser
from pathlib import Path

import pytest

from ldpstream.analysis.report.page import write_report
from support import metrics, worlds
from support.report_folders import (
    HOSTILE,
    device_study,
    divided_keys,
    follow,
    hostile_study,
    long_study,
    publish,
    row,
    rows,
    spread,
)

RELEASED = Path(__file__).parents[2] / "releases/format-1"
JARGON = re.compile(r"\b(panel|center|odometer|update|epoch|exhausted)", re.IGNORECASE)


class Page(HTMLParser):
    """`text` is what a reader sees, and `charts` what hovering can show."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self.attributes, self.charts, self._parts, self._is_code = [], [], [], [], False
        self.feed(write_report(Path(folder)).read_text(encoding="utf-8"))
        self.text = " ".join("".join(self._parts).split())
        self.changes = self.text.partition("Changes found")[2].partition("ver time")[0]

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes
        self.charts += [json.loads(value) for name, value in attributes if name == "data-points"]
        self._is_code = tag in ("script", "style")

    def handle_data(self, data):
        self._parts.append("" if self._is_code else data)


def test_a_healthy_study_leads_with_its_value_and_its_one_change(tmp_path):
    world = worlds.World.draw([0.1] * 6 + [0.5] * 6, 6000)
    page = Page(follow(tmp_path / "public", worlds.study_keys(), world))
    value, margin = map(float, re.search(r"Latest: 12 Jan 2024 .*? ([\d.]+)% ± ([\d.]+) points", page.text).groups())
    assert abs(value - 50) < 2 * margin < 20
    assert re.findall(r"From (\d+ Jan 2024) Everyone .*? (up|down) ", page.changes) == [("7 Jan 2024", "up")]
    assert page.text.index("Changes found") < page.text.index("Over time") < page.text.index("ε")
    assert not JARGON.search(page.text)
    assert "may show late" not in page.text


def test_a_steady_study_lists_no_change(tmp_path):
    page = Page(follow(tmp_path / "public", worlds.adaptive_keys(12), worlds.World.draw([0.3] * 12, 3000)))
    assert "None. Nothing has moved" in page.changes
    assert page.text.count("Of studies in which nothing changes, at most 5% list any change in 12 days.") == 1


def test_votes_polls_and_an_outrun_plan(tmp_path):
    keys, world = worlds.at_the_caps("tuned")
    page = Page(follow(tmp_path / "public", keys | {"polls": 4}, world))
    assert "Since 25 Jan 2024, changes may show late or not at all." in page.text
    for words in ("Signals of change", "threshold", "Users still able to signal", "ε = 3 for the whole study"):
        assert words in page.text
    assert not JARGON.search(page.text)


@pytest.mark.parametrize("case", ["run-rate-own-key", "run-paper-own-key"])
def test_a_folder_of_release_0_1_0_says_that_changes_were_not_looked_for(case, tmp_path):
    with tarfile.open(RELEASED / f"{case}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    changes = Page(tmp_path / "expected").changes
    assert "Changes were not looked for in these results" in changes
    assert not re.search("None|Nothing|at most", changes)


def test_a_copy_that_lacks_changes_csv_does_not_say_that_there_were_none(tmp_path):
    folder = publish(tmp_path / "public", worlds.adaptive_keys(3), rows([0.2, 0.9]))
    (folder / "changes.csv").unlink()
    assert "not looked for" in Page(folder).changes


def test_a_quantile_that_release_0_2_0_gave_as_the_last_edge_reads_as_above_it(tmp_path):
    keys = divided_keys(2, metrics=divided_keys(2)["metrics"][1:2])
    page = Page(publish(tmp_path / "public", keys, [row(n, metric="latency", **spread(150)) for n in (1, 2)]))
    assert "above 400 95th percentile likely above 400" in page.text
    assert "add a metric with more edges" in page.text
    assert [values[1][1] for *_, values in page.charts[0]] == ["above 400"] * 2


@pytest.mark.parametrize(
    ("reports", "margin", "horizon", "words"),
    [
        (2, 0.01, 100, "would do better with longer periods or a shorter horizon"),
        (500, 0.2, 100, "One day's figure means little."),
        (2, 0.01, 5, "The study is past its horizon"),
        (500, 0.01, 5, None),
    ],
)
def test_the_page_gives_the_answers_and_says_when_they_are_too_few(reports, margin, horizon, words, tmp_path):
    final = rows([0.3] * 9, margin, reports=reports)
    text = Page(publish(tmp_path / "public", worlds.adaptive_keys(horizon=horizon), final)).text
    assert f"Lately about {reports} answers a day." in text
    assert words in text if words else "means little" not in text
    assert not JARGON.search(text)


def test_a_study_with_no_closed_epoch_says_what_it_will_measure(tmp_path):
    text = Page(publish(tmp_path / "public", metrics.keys(), [])).text
    for words in (
        "No day has final results yet.",
        "The share of events in which event is “crash”. Each user's own share is held between 0% and 50%.",
        "How ms is distributed, among events in which event is “request”.",
        "The average of battery, on a scale from 0 to 100.",
        "The most frequent values of screen, by share of events, among events in which event is “view”.",
    ):
        assert words in text


def test_limits_are_put_in_words(tmp_path):
    statistic = {"kind": "rate", "above": -1.5, "at_most": 2000, "where": {"a": [1, 2, 3], "b": {"below": 0}}}
    text = Page(publish(tmp_path / "public", worlds.adaptive_keys(3, statistic=statistic), [])).text
    assert "is above −1.5 and at most 2,000, among events in which a is “1”, “2” or “3” and b is below 0." in text


def test_a_value_that_is_out_of_date_says_so(tmp_path):
    text = Page(publish(tmp_path / "public", worlds.adaptive_keys(9), rows([0.2, 0.2, None, None]))).text
    assert "Results for 4 of 9 days" in text
    assert "20.0% ± 1.0 points likely 19.0% to 21.0% As of 2 Jan 2024. No data since." in text
    assert "2 days had no data." in text


def test_a_study_that_never_had_data_has_a_page(tmp_path):
    text = Page(publish(tmp_path / "public", worlds.adaptive_keys(9), rows([None, None], active=0))).text
    assert "No result yet. 2 days had no data." in text
    assert "Changes found" not in text


def test_provisional_days_stay_apart_from_final_ones(tmp_path):
    page = Page(device_study(tmp_path / "public"))
    assert "22.0% ± 1.0 points likely 21.0% to 23.0% 80% of the expected reports were received." in page.text
    assert "Provisional: 7 Jan 2024 52.0% ± 20.0 points" in page.text
    assert "6 Jan 2024 provisional Everyone" in page.changes
    assert "no server is trusted" in page.text
    assert page.charts[0][-1][1:3] == ["7 Jan 2024", "provisional, 60% of reports received"]


def test_open_days_are_not_counted_as_having_had_no_data(tmp_path):
    folder = publish(tmp_path / "public", worlds.adaptive_keys(horizon=9), rows([0.2]), [row(2, status="no-data")])
    assert "They are final through 1 Jan 2024." in (text := Page(folder).text)
    assert "had no data" not in text


@pytest.mark.parametrize(
    ("epochs", "words"),
    [
        (
            {"start": "2026-01-01T00:00:00+09:00", "length": "1d"},
            ["starting 1 Jan 2026.", "Dates are in UTC+09:00, and"],
        ),
        (
            {"start": "2026-10-25T02:00:00+02:00", "length": "1h", "timezone": "Europe/Berlin"},
            ["starting 25 Oct 2026, 02:00 CEST.", "final through 25 Oct 2026, 02:00 CET."],
        ),
    ],
)
def test_dates_are_local_and_say_so(epochs, words, tmp_path):
    keys = worlds.adaptive_keys(2, epochs=epochs | {"count": 2})
    header = Page(publish(tmp_path / "public", keys, rows([0.2, 0.2]))).text.partition("Latest")[0]
    assert all(each in header for each in words), header


def test_of_many_segments_the_current_ones_are_drawn(tmp_path):
    keys = divided_keys(20, metrics=divided_keys(20)["metrics"][:1])
    final = [row(n, 0.1, metric="crashes", segment=segment) for n in range(1, 21) for segment in ("", f"os=v{n}")]
    text = Page(publish(tmp_path / "public", keys, final)).text
    assert re.findall(r"\bv(\d+) 10.0%", text) == [str(n) for n in range(12, 21)]
    assert "Not drawn: 11 smaller or older segments." in text


def test_a_long_study_is_thinned_but_keeps_its_spike(tmp_path):
    page = Page(long_study(tmp_path / "public", epochs=1000, spike=700, segments=()))
    crashes = {date: values[0][1:] for _, date, _, values in page.charts[0]}
    assert len(crashes) < 810
    assert crashes["30 Jan 2024, 03:00"] == ["40.0%", "39.0% to 41.0%"]


def test_users_text_stays_text(tmp_path):
    page = Page(hostile_study(tmp_path / "public"))
    assert all(text in page.text for text in HOSTILE)
    assert "x" * 200 not in page.text
    assert page.tags.count("script") == 1
    assert not {"img", "link"} & set(page.tags)
    assert not {"src", "style", "onerror"} & {name for name, _ in page.attributes}
    assert all(value.startswith("#") for name, value in page.attributes if name == "href")


def test_the_command_writes_where_it_is_told(ldpstream):
    publish("out/public", worlds.adaptive_keys(3), rows([0.2]))
    ldpstream("report", "out")
    ldpstream("report", "out/public", "--out", "page.html")
    assert Path("page.html").read_bytes() == Path("out/public/report.html").read_bytes()
    assert "Name another file" in ldpstream("report", "out", "--out", "absent/page.html", status=2).err
