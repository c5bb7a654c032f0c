"""Which studies may share a browser, what consent leaves in it, and what its requests carry."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from support import browser_life
from support.browser_life import STEPS_LIVED, spent
from support.releases import RECORDS, Release

BUNDLE = Path(__file__).parents[2] / "clients/js/dist/ldpstream.min.js"
RECORD = Release(RECORDS / "format-2").read("browser-devices.json.gz")
PLAN = RECORD["plan"]
EDITED = json.loads(json.dumps(PLAN).replace(PLAN["fingerprint"], "e" * 32))
ONE, OTHER = "https://one.example", "https://other.example"

# A visit makes its clients together, and each records and syncs. The collector has the client's own study.
VISIT = """async ({ studies, step }) => {
    const { Client, indexedDbStore } = await import("/ldpstream.min.js");
    const [logged, asked] = [[], []];
    window.fetch = async (route, { body }) => {
        asked.push(route);
        const { plan } = studies.find(({ url }) => route.startsWith(new URL(url).origin));
        return Response.json(body ? { accepted: 1, refused: [] } : { ...step.bulletin, fingerprint: plan.fingerprint });
    };
    const clients = studies.map(({ name, choice, ...options }) => new Client(
        { ...options, store: name && indexedDbStore(name), clock: () => step.time, log: (line) => logged.push(line) }
    ));
    const outcomes = [];
    for (const [place, client] of clients.entries()) {
        if ("choice" in studies[place]) await client.setEnabled(studies[place].choice);
        await client.record(...step.events[0]);
        outcomes.push(await client.sync());
    }
    return { outcomes, logged, asked };
}"""


@pytest.fixture
def page(open_browser):
    with open_browser() as browser:
        yield browser_life.open_page(browser, BUNDLE)


def visit(page, *studies):
    step = next(step for step in next(iter(RECORD["steps"].values()))[STEPS_LIVED:] if step.get("bulletin"))
    return page.evaluate(VISIT, {"studies": studies, "step": step})


def takes_part(page, *studies):
    return [outcome in ("sent", "idle") for outcome in visit(page, *studies)["outcomes"]]


def stored(page):
    return {name: device for each in browser_life.dump(page) for name, device in each["stores"]["devices"]}


def load_released(page, cost):
    browser_life.load(page, next(each for each in RECORD["devices"] if spent(each["before"]) == cost)["databases"])


def test_an_edited_study_stays_silent_and_says_why_unless_it_names_a_store(page):
    assert takes_part(page, {"plan": PLAN, "url": ONE}) == [True]
    before = stored(page)
    seen = visit(page, {"plan": EDITED, "url": "https://ONE.example:443/"})
    assert (seen["outcomes"], seen["asked"], stored(page)) == (["refused"], [], before)
    (said,) = seen["logged"]
    assert "another study" in said
    assert f'indexedDbStore("{EDITED["fingerprint"]}")' in said
    assert takes_part(page, {"plan": EDITED, "url": ONE, "name": EDITED["fingerprint"]}) == [True]
    assert takes_part(page, {"plan": PLAN, "url": ONE}) == [True]


def test_two_studies_with_two_collectors_both_take_part(page):
    for _ in range(2):
        assert takes_part(page, {"plan": PLAN, "url": ONE}, {"plan": EDITED, "url": OTHER}) == [True, True]


@pytest.mark.parametrize("cost", ["an estimate", "a yes", "noes"])
def test_a_study_that_was_edited_as_the_client_was_upgraded_gives_no_second_role(page, cost):
    load_released(page, cost)
    assert visit(page, {"plan": EDITED, "url": ONE})["outcomes"] == ["refused"]


def test_a_released_device_with_no_role_gives_way_to_the_edited_study_for_good(page):
    load_released(page, "nothing")
    assert takes_part(page, {"plan": EDITED, "url": ONE}) == [True]
    assert takes_part(page, {"plan": PLAN, "url": ONE}) == [False]


def test_a_released_device_bars_no_study_of_another_collector_on_its_page(page):
    load_released(page, "an estimate")
    assert takes_part(page, {"plan": EDITED, "url": OTHER}, {"plan": PLAN, "url": ONE}) == [True, True]
    assert stored(page)[PLAN["fingerprint"]]["hasSpent"]


def test_two_released_devices_both_go_on(page):
    (database,) = next(each for each in RECORD["devices"] if spent(each["before"]) == "an estimate")["databases"]
    devices = database["stores"]["devices"]
    twins = json.loads(json.dumps(devices).replace(PLAN["fingerprint"], EDITED["fingerprint"]))
    browser_life.load(page, [database | {"stores": {"devices": devices + twins}}])
    assert takes_part(page, {"plan": EDITED, "url": OTHER}) == takes_part(page, {"plan": PLAN, "url": ONE}) == [True]


def test_nothing_is_stored_before_consent_and_then_storage_is_asked_to_persist(page):
    page.evaluate("() => { window.asks = 0; navigator.storage.persist = async () => ++window.asks; }")
    study = {"plan": PLAN, "url": ONE, "enabled": False}
    assert visit(page, study)["outcomes"] == visit(page, study | {"choice": False})["outcomes"] == ["disabled"]
    assert (browser_life.dump(page), page.evaluate("asks")) == ([], 0)
    assert takes_part(page, study | {"choice": True}) == [True]
    assert page.evaluate("asks") == 1


def test_a_refusal_empties_a_released_device_and_outlasts_an_edit_of_the_study(page):
    load_released(page, "a yes")
    visit(page, {"plan": PLAN, "url": ONE, "enabled": False, "choice": False})
    (device,) = stored(page).values()
    assert (device["active"], device["outbox"], device["memory"], device["hasSpent"]) == ([], [], "", True)
    assert visit(page, {"plan": PLAN, "url": ONE})["outcomes"] == ["disabled"]
    assert visit(page, {"plan": EDITED, "url": ONE})["asked"] == []


def test_requests_carry_no_validator_cookie_or_referrer(open_browser):
    """The page and its collector share an origin, where a browser is readiest to send them."""
    heard = []

    class Tagging(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path == "/v2/bulletin":
                heard.append({name.lower() for name in self.headers})
            is_bundle = self.path.endswith(".js")
            self.send_response(200)
            self.send_header("Content-Type", "text/javascript" if is_bundle else "text/html")
            for name, value in (("ETag", '"7"'), ("Set-Cookie", "id=7"), ("Last-Modified", self.date_time_string())):
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(BUNDLE.read_bytes() if is_bundle else b"{}")

    sync = """async (plan) => {
        const { Client } = await import("/ldpstream.min.js");
        await new Client({ plan, url: location.origin }).sync();
    }"""
    with ThreadingHTTPServer(("127.0.0.1", 0), Tagging) as server, open_browser() as browser:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page = browser.new_page()
        page.goto(f"http://127.0.0.1:{server.server_port}/")
        page.evaluate("fetch('/v2/bulletin').then((response) => response.text())")  # as release 0.2.0 left the cache
        for _ in range(2):
            page.evaluate(sync, PLAN)
        server.shutdown()
    tracking = {"if-none-match", "if-modified-since", "cookie", "referer"}
    assert [names & tracking for names in heard] == [{"cookie", "referer"}, set(), set()]
