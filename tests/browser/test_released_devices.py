"""What release 0.2.0's bundle left in Chromium's IndexedDB goes on under today's bundle."""

from pathlib import Path

from support import browser_life
from support.browser_life import STEPS_LIVED, spent
from support.releases import RECORDS, Release

BUNDLE = Path(__file__).parents[2] / "clients/js/dist/ldpstream.min.js"
RECORD = Release(RECORDS / "format-2").read("browser-devices.json.gz")


def test_a_stored_device_goes_on_and_does_not_spend_again(open_browser):
    spending = set()
    with open_browser() as browser:
        page = browser_life.open_page(browser, BUNDLE)
        for device in RECORD["devices"]:
            browser_life.load(page, device["databases"])
            # The stored id stands, whichever the application gives now.
            sent = browser_life.live(page, RECORD["plan"], "another", RECORD["steps"][device["habit"]][STEPS_LIVED:])
            assert sent == device["after"]
            spending.add((spent(device["before"]), spent([each for each in sent if each not in device["before"]])))
    assert spending == {("an estimate", "nothing"), ("nothing", "an estimate"), ("a yes", "noes"), ("noes", "a yes")}


def test_a_stored_device_that_hears_old_calls_again_sends_only_what_it_had_sent(open_browser):
    with open_browser() as browser:
        page = browser_life.open_page(browser, BUNDLE)
        for device in RECORD["devices"]:
            browser_life.load(page, device["databases"])
            sent = browser_life.live(page, RECORD["plan"], "another", RECORD["steps"][device["habit"]][:STEPS_LIVED])
            assert sent, "the outbox was lost"
            assert all(each in device["before"] for each in sent)
