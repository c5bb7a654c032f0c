"""What a release's bundle left in Chromium's IndexedDB goes on under today's bundle."""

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


def test_a_device_of_release_0_3_0_goes_on_as_it_did_there(open_browser):
    record = Release(RECORDS / "format-3").read("browser-devices.json.gz")
    assert len(record["devices"]) >= 3
    with open_browser() as browser:
        page = browser_life.open_page(browser, BUNDLE)
        for device in record["devices"]:
            browser_life.load(page, device["databases"])
            sent = browser_life.live(page, record["plan"], "another", record["steps"][device["habit"]][STEPS_LIVED:])
            ours, theirs = ([each | {"user": ""} for each in own] for own in (sent, device["after"]))  # ids are random
            assert ours == theirs


def test_a_stored_device_that_hears_old_calls_again_sends_only_what_it_had_sent(open_browser):
    with open_browser() as browser:
        page = browser_life.open_page(browser, BUNDLE)
        for device in RECORD["devices"]:
            browser_life.load(page, device["databases"])
            sent = browser_life.live(page, RECORD["plan"], "another", RECORD["steps"][device["habit"]][:STEPS_LIVED])
            assert sent, "the outbox was lost"
            assert all(each in device["before"] for each in sent)


def test_a_stored_device_follows_an_amendment_with_one_budget_and_fresh_ids(open_browser):
    """It is updated to a plan that retires its metric, rolled back, and updated again. Bulletins call everyone."""
    old, steps = RECORD["plan"], next(iter(RECORD["steps"].values()))
    last = next(step for step in reversed(steps) if step.get("bulletin"))
    first = {
        "first": 1,
        "digest": "",
        "deal": {"ends": [2**32], "metrics": [0]},
        "segments": old["plans"][0]["segments"],
    }
    first |= {"horizon": 1, "has_end": True}
    editions = [first, first | {"first": 2, "digest": "a", "deal": {"ends": [2**32], "metrics": [1]}}]
    new = old | {key: old[key][:1] * 2 for key in ("metrics", "plans", "plan_hashes")}
    new |= {"editions": editions, "unlinked": True, "format_version": 2}
    schedule = last["bulletin"]["open"][0]["metrics"][0]["decision"]["schedule"] | {"pace": 99, "voters_since": 0}

    def day(epoch):
        """An event in an epoch, and a sync in the next."""
        time, posted = (
            old["epochs"]["start"] / 1e6 + (epoch - 0.5) * 86_400,
            {"decision": {"schedule": schedule}, "voters_since": 0},
        )
        bulletin = last["bulletin"] | {
            "plans": new["plan_hashes"],
            "amendments": ["a"],
            "editions": editions,
            "time": time + 86_400,
        }
        bulletin |= {"epoch": epoch + 1, "closed": epoch - 1, "open": [{"epoch": epoch, "metrics": [posted] * 2}]}
        return [
            {"time": time, "events": [[{old["metrics"][0]["value"]: 1}, 1]]},
            {"time": time + 86_400, "events": [], "bulletin": bulletin},
        ]

    with open_browser() as browser:
        page, answered = browser_life.open_page(browser, BUNDLE), set()
        for device in RECORD["devices"]:
            browser_life.load(page, device["databases"])
            updated, rolled_back, again = (
                [each for each in browser_life.live(page, plan, "another", day(epoch)) if each["epoch"] == epoch]
                for epoch, plan in ((9, new), (10, old), (11, new))
            )
            assert (rolled_back, {each["metric"] for each in updated + again}) == ([], {1})
            assert len({each["user"] for each in [*updated, *again, device["before"][0]]}) == len(updated + again) + 1
            answers = sum("estimate" in each for each in updated + again)
            assert answers == (spent(device["before"]) == "nothing")
            answered.add(answers)
    assert answered == {0, 1}
