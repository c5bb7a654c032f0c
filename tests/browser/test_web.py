"""examples/web, in real time."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect

from support.collectors import call
from support.command import wait_for

SERVE = Path(__file__).parents[2] / "examples/web/serve.py"


@pytest.fixture
def urls():
    """The page's and the collector's."""
    command = [sys.executable, SERVE, "--seconds", "12"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=interruptible) as server:
        try:
            yield re.findall(r"http://[\d.]+:\d+", next(line for line in server.stdout if line.startswith("Open")))
        finally:
            server.send_signal(signal.SIGINT)


def interruptible():
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def tabs(browser, url, count):
    pages = [browser.new_page() for _ in range(count)]
    for page in pages:
        page.goto(url, wait_until="commit")
    for page in pages:
        expect(page.locator("#outcome")).not_to_have_text("none")
    return pages


def test_a_page_on_another_origin_is_closed_and_reopened_and_counted_once(open_browser, urls):
    site, collector = urls

    def epoch():
        return call(f"{collector}/v2/bulletin")[1]["epoch"]

    with open_browser() as browser:
        pages, earlier = tabs(browser, site, 2), epoch()
        wait_for(lambda: epoch() > earlier)
        for page in pages:
            page.click("#failed")
            expect(page.locator("#recorded")).to_have_text("1")
        recorded_in = epoch()
    wait_for(lambda: epoch() > recorded_in)

    with open_browser() as browser:
        sent = []
        browser.on("request", lambda request: sent.extend(request.post_data_json or []))
        assert "sent" in [page.inner_text("#outcome") for page in tabs(browser, site, 4)]
        assert [page.inner_text("#outcome") for page in tabs(browser, site, 1)] == ["idle"]
    assert {(each["kind"], each["epoch"]) for each in sent} == {("turn", recorded_in)}
    assert len({str(each) for each in sent}) == 1

    def counted():
        return {row["epoch"]: row["active"] for row in call(f"{collector}/v2/provisional")[1] if row["active"]}

    wait_for(counted)
    assert counted() == {recorded_in: 1}


def test_a_page_whose_origin_is_not_allowed_is_told_so(open_browser, urls):
    with open_browser() as browser:
        logged = []
        browser.on("console", lambda message: logged.append(message.text))
        (page,) = tabs(browser, urls[0].replace("127.0.0.1", "localhost"), 1)
        assert page.inner_text("#outcome") == "retry"
    assert any("start the collector with --allow-origin" in line for line in logged)
