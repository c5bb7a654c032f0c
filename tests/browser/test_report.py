"""The report, at the widths of a desktop and of a phone."""

from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from ldpstream.analysis.report.page import write_report
from support import report_folders as folders
from support import worlds

WIDTHS = [1280, 375]
OVERLAPPING_LABELS = """() => {
  const labels = [...document.querySelectorAll("text")]
    .map((label) => [label.textContent, label.getBoundingClientRect()])
    .filter(([, box]) => box.width);
  const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  return labels
    .filter(([, a], place) => a.left < 0 || a.right > innerWidth || labels.slice(0, place).some(([, b]) => meet(a, b)))
    .map(([text]) => text);
}"""


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    root = tmp_path_factory.mktemp("reports")
    wide_mean = {"statistic": {"kind": "mean", "range": [-1e9, 1e9]}, "epochs": {"rounds": 10**6, "count": 400}}
    swings = folders.rows([(-1) ** (epoch // 37) * 8e8 for epoch in range(400)], 1e7)
    made = [
        folders.long_study(root / "long", segments=["ios"]),
        folders.hostile_study(root / "hostile"),
        folders.device_study(root / "devices"),
        folders.publish(root / "rounds", worlds.adaptive_keys(400, **wide_mean), swings),
        folders.publish(root / "one", worlds.adaptive_keys(9), folders.rows([0.2])),
        folders.publish(root / "none", folders.divided_keys(9), []),
    ]
    return {folder.name: write_report(folder) for folder in made}


@contextmanager
def watched(browser, report):
    """Yield the report's page, and then check that it asked for nothing and complained of nothing."""
    page, requests, complaints = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happening: complaints.append(happening))
    page.goto(report.as_uri())
    yield page
    assert (requests, complaints) == ([report.as_uri()], [])
    page.close()


def spot(plot, across, down=0.5):
    box = plot.bounding_box()
    return {"x": across * box["width"], "y": down * box["height"]}


def scrolls_sideways(page):
    return page.evaluate("document.documentElement.scrollWidth > document.documentElement.clientWidth")


def test_every_page_fits_and_no_labels_overlap(reports, open_browser):
    with open_browser() as browser:
        for name, report in reports.items():
            with watched(browser, report) as page:
                for width in (*WIDTHS, 320, 680):  # the last is about the narrowest that has the desktop's axes
                    page.set_viewport_size({"width": width, "height": 800})
                    assert page.evaluate(OVERLAPPING_LABELS) == [], (name, width)
                    assert not scrolls_sideways(page), (name, width)


@pytest.mark.parametrize("width", WIDTHS)
def test_hovering_finds_a_spike_of_one_hour_in_ten_thousand(width, reports, open_browser):
    assert reports["long"].stat().st_size < 500_000
    with open_browser(viewport={"width": width, "height": 800}) as browser, watched(browser, reports["long"]) as page:
        plot, tooltip = page.locator(".plot").first, page.locator(".tooltip")
        plot.hover(position=spot(plot, 0.6543, 0.2))
        expect(tooltip).to_have_text("29 Sep 2024, 14:00" + "40.0%" + "39.0% to 41.0%")
        page.locator("#metric-2 .plot").first.hover()
        expect(tooltip.locator("div").last).to_have_text("95th percentile" + "above 400" + "above 400")
        page.locator("h1").hover()
        expect(tooltip).to_have_count(0)


def test_touch_and_keys_show_values(reports, open_browser):
    phone = {"viewport": {"width": 375, "height": 800}, "has_touch": True}
    with open_browser(**phone) as browser, watched(browser, reports["devices"]) as page:
        plot, tooltip = page.locator(".plot").first, page.locator(".tooltip")
        plot.tap(position=spot(plot, 4.5 / 7))
        expect(tooltip).to_have_text("5 Jan 2024" + "22.0%" + "21.0% to 23.0%" + "80% of reports received")
        for _ in range(2):
            page.keyboard.press("ArrowLeft")
        expect(tooltip).to_contain_text("3 Jan 2024" + "no data")
        page.locator("h1").tap()
        expect(tooltip).to_have_count(0)


@pytest.mark.parametrize("width", WIDTHS)
def test_users_text_stays_text_on_hover(width, reports, open_browser):
    viewport = {"width": width, "height": 800}
    with open_browser(viewport=viewport) as browser, watched(browser, reports["hostile"]) as page:
        plot = page.locator("#metric-2 .plot").first
        for across in (0.1, 0.5, 0.9):
            plot.hover(position=spot(plot, across))
            assert set(folders.HOSTILE) <= set(page.locator(".tooltip bdi").all_text_contents())
            assert not scrolls_sideways(page)
        assert (page.title(), page.locator("img").count()) == (folders.HOSTILE[0], 0)


def test_the_policy_stops_any_other_script(reports, open_browser, tmp_path):
    tampered = tmp_path / "tampered.html"
    html = reports["one"].read_text(encoding="utf-8")
    tampered.write_text(html.replace("<main>", "<main><script>document.title = 'ran'</script>"), encoding="utf-8")
    with open_browser() as browser:
        page = browser.new_page()
        page.goto(tampered.as_uri())
        assert page.title() == "test"


def test_the_page_is_whole_with_scripts_off_in_the_dark_and_in_print(reports, open_browser):
    keys = {"java_script_enabled": False, "color_scheme": "dark"}
    with open_browser(**keys) as browser, watched(browser, reports["devices"]) as page:
        expect(page.locator(".value").first).to_have_text("22.0% ± 1.0 points")
        expect(page.locator("path.line").first).to_be_visible()
        expect(page.locator("body")).not_to_have_css("background-color", "rgb(255, 255, 255)")
        page.emulate_media(media="print")
        expect(page.locator("body")).to_have_css("background-color", "rgb(255, 255, 255)")
