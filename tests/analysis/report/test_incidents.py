import re
from types import SimpleNamespace

import numpy as np
import pytest

from ldpstream.analysis.report.changes import Change
from ldpstream.analysis.report.incidents import Incident, Step
from ldpstream.analysis.report.page import write_report
from support import worlds
from support.report_folders import follow
from support.versions import App
from support.worlds import ItemWorld


def section(folder, name):
    page = write_report(folder).read_text(encoding="utf-8")
    inside = re.search(rf'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1] if name else page
    return " ".join(re.sub("<[^>]*>", "", re.sub("<details>.*?</details>", "", inside, flags=re.DOTALL)).split())


def bad_release(last_day):
    return App(30_000, lambda day, users: (users % 5 == 0) * (8 <= day <= last_day), lambda _, new: 0.02 + 0.3 * new)


def test_a_bad_release_is_one_incident_that_names_it(tmp_path):
    text = section(bad_release(14).publish(tmp_path / "public", 14), "changes")
    assert re.findall(r"From (\d+ Jan) 2024 (\w+ \d)", text) == [("8 Jan", "version 1")]
    size, margin = map(float, re.search(r"([\d.]+) points higher ± ([\d.]+)", text).groups())
    assert abs(size - 30) < 1.5 * margin < 8
    assert "→" not in text
    assert "Still so on 14 Jan 2024." in text


@pytest.mark.parametrize(
    ("first", "later", "incidents"),
    [
        (("version=1", 0.02, 0.3), ("", 0.02, 0.15), 1),
        (("version=1", 0.02, 0.1), ("", 0.05, 0.4), 2),
        (("", 0.02, 0.15), ("version=1", 0.02, 0.3), 1),
        (("", 0.02, 0.15), ("version=1", 0.15, 0.5), 2),
    ],
    ids=["the segment explains it", "it does not", "the cause is listed last", "a second rise"],
)
def test_with_few_answers_one_move_is_listed_days_apart_and_is_one_incident(first, later, incidents):
    metric = SimpleNamespace(has_bins=False, share_of=lambda segment, _: 0.4 if segment else 1)
    one, other = (Step(metric, Change(epoch, own[0], "", *own[1:])) for epoch, own in ((46, first), (54, later)))
    assert Incident([one]).goes_on_with(other) == (incidents == 1)


def test_a_rollback_ends_the_same_incident(tmp_path):
    text = section(bad_release(12).publish(tmp_path / "public", 20), "changes")
    assert text.count("From ") == 1
    assert "Rolled back or replaced: few users have had it since 13 Jan 2024." in text


def test_what_hits_every_version_is_everyones_and_its_recovery_is_told(tmp_path):
    app = App(30_000, lambda _, users: users % 2, lambda day, _: 0.3 if 8 <= day <= 12 else 0.02)
    text = section(app.publish(tmp_path / "public", 20), "changes")
    assert re.findall(r"From (\d+ Jan) 2024 (\w+)", text) == [("8 Jan", "Everyone")]
    assert "Back again since 13 Jan 2024." in text


def test_an_item_that_fell_is_named_with_the_one_that_rose(tmp_path):
    items = ["a", "b", "c", "d"]
    world = ItemWorld.draw([[0.4, 0.2, 0.2, 0.2]] * 4 + [[0.7, 0.2, 0.02, 0.08]] * 4, items, 12_000)
    keys = worlds.adaptive_keys(8, epsilon=4.0, statistic={"kind": "frequency", "dictionary": items})
    text = section(follow(tmp_path / "public", keys, world), "changes")
    assert re.findall("“(.)”", text) == ["a", "c", "d"]


def test_a_focus_is_shown_as_a_comparison(tmp_path):
    focus = [{"segment": "version=new", "answers": 1500, "over": 3}]
    text = section(bad_release(14).publish(tmp_path / "public", 14, focus=focus), "comparisons")
    assert re.search(r"8 Jan to 10 Jan 2024 focus version 1 is [23]\d.\d points higher than version 0", text)
    assert re.search(r"8 Jan to 14 Jan 2024 This period is [\d.]+ points higher than the one before", text)


def test_with_few_answers_a_day_the_page_leads_with_weeks(tmp_path):
    app = App(600, lambda _, users: np.zeros(len(users)), lambda *_: 0.3)
    text = section(app.publish(tmp_path / "public", 60), None)
    assert re.search(r"Over 2 Feb to 29 Feb 2024, from \d+ answers", text)
    assert "1 Jan to 31 Jan 2024" in text
