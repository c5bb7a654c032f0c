import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

from support import worlds
from support.command import write_parquet, write_study
from support.worlds import ItemWorld

HOSTILE = ["<script>alert(1)</script>", '"><img src=x>', "{{ 7 * 7 }}"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_needs_only_public_and_keeps_names_as_text(ldpstream):
    keys = worlds.study_keys(3, name=HOSTILE[0], epsilon=6.0, statistic=worlds.frequency(HOSTILE))
    events = write_parquet(ItemWorld.draw([[0.4, 0.3, 0.3]] * 3, HOSTILE, 900).table(), "events")
    ldpstream("run", write_study(keys), events, "--out", "out")
    shutil.copytree("out/public", "copy")
    ldpstream("report", "copy")
    page = Page("copy/report.html")
    assert {*HOSTILE, "Leaders over time", "The guarantee"} <= set(page.texts)
    assert not page.tags & {"script", "img", "link"}
    assert not page.attributes & {"src", "href"}


def test_the_page_shows_votes_polls_the_odometer_and_an_outrun_plan(ldpstream, key_file):
    keys, world = worlds.at_the_caps("tuned")
    run = ("run", write_study(keys | {"polls": 4}), write_parquet(world.table(), "events"), "--out", "out")
    ldpstream(*run, "--key", key_file)
    ldpstream("report", "out", "--out", "page.html")
    texts = Page("page.html").texts
    assert {"Estimate", "Votes", "threshold", "Budget left", "voters with a yes left, by poll", "3 of 3"} <= set(texts)
    assert any("The plan was outrun" in text for text in texts)
    facts = json.loads(ldpstream("audit", "study.toml", "--out", "out", "--json").out)
    assert (facts["closed_epochs"], facts["epsilon_spent_so_far"]) == (40, facts["epsilon_spent"])


def test_a_study_with_no_closed_epoch_has_a_page(ldpstream):
    ldpstream(
        "run",
        write_study(worlds.study_keys()),
        write_parquet(worlds.World.draw([0.5], 50).table(), "e"),
        "--out",
        "out",
    )
    ldpstream("report", "out")
    assert "0 of 12 epochs closed." in Page("out/public/report.html").texts
