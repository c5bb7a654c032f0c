"""Takes the JavaScript client through recorded steps in a browser, and copies its IndexedDB out and in."""

STEPS_LIVED = 7
"""By the recorded devices. They have then synced twice, and have the sums of an epoch that has not ended."""

_LIVE = """async ({ plan, user, steps, lot, losesLastReply }) => {
    const { Client } = await import("/ldpstream.min.js");
    // With a draw of a quarter, a yes sends 1 and a no sends 0.
    class Steady extends Client { drawsIn() { return (purpose) => 2 ** 53 * (purpose === "role" ? lot : 0.25); } }
    const sent = [];
    for (const step of steps) {
        window.fetch = async (_, { body }) => {
            if (!body) return Response.json(step.bulletin);
            sent.push(...JSON.parse(body));
            if (losesLastReply && step === steps.at(-1)) throw new TypeError("fetch failed");
            return Response.json({ accepted: 1, refused: [] });
        };
        const client = new Steady({ plan, user, url: location.origin, clock: () => step.time });
        for (const [event, weight] of step.events) await client.record(event, weight);
        if (step.bulletin) await client.sync();
    }
    return sent;
}"""
_DONE = "const done = (request) => new Promise((resolve) => { request.onsuccess = () => resolve(request.result); });"
_DUMP = (
    "async () => {"
    + _DONE
    + """
    const found = [];
    for (const { name, version } of await indexedDB.databases()) {
        const [database, stores] = [await done(indexedDB.open(name)), {}];
        for (const each of database.objectStoreNames) {
            const store = database.transaction(each).objectStore(each);
            const [keys, values] = await Promise.all([store.getAllKeys(), store.getAll()].map(done));
            stores[each] = keys.map((key, place) => [key, values[place]]);
        }
        database.close();
        found.push({ name, version, stores });
    }
    return found;
}"""
)
_LOAD = (
    "async (databases) => {"
    + _DONE
    + """
    for (const { name, version, stores } of databases) {
        await done(indexedDB.deleteDatabase(name));
        const request = indexedDB.open(name, version);
        request.onupgradeneeded = () => {
            for (const [each, records] of Object.entries(stores)) {
                const store = request.result.createObjectStore(each);
                for (const [key, value] of records) store.put(value, key);
            }
        };
        (await done(request)).close();
    }
}"""
)


def open_page(browser, bundle):
    """Return an empty page that can import a bundle. The browser's requests are answered here, with no network."""
    assert bundle.exists(), "Build the bundle first, as `make test-browser` does."
    browser.route("**/*", lambda route: route.fulfill(content_type="text/html", body=""))
    browser.route("**/ldpstream.min.js", lambda route: route.fulfill(path=bundle))
    page = browser.new_page()
    page.goto("http://127.0.0.1/")
    return page


def live(page, plan, user, steps, *, lot=0.25, loses_last_reply=False):
    """Return the reports that a device sends. One whose reply is lost stays in its outbox."""
    return page.evaluate(
        _LIVE, {"plan": plan, "user": user, "steps": steps, "lot": lot, "losesLastReply": loses_last_reply}
    )


def dump(page):
    return page.evaluate(_DUMP)


def load(page, databases):
    page.evaluate(_LOAD, databases)


def spent(reports):
    """Return what some reports cost: "an estimate", "a yes", "noes" or "nothing"."""
    votes = {report["vote"] for report in reports if "vote" in report}
    if any("estimate" in report for report in reports):
        return "an estimate"
    return "a yes" if 1 in votes else "noes" if votes else "nothing"
