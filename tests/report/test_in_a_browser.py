"""The page as a reader uses it, in Chromium."""

import shutil

import pytest

from cero.report import write_report
from tests.commands import PATIENCE_SECONDS
from tests.report.folders import MARKUP, write_agent_run

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="no chromium on PATH")


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Gives the page, freshly loaded, and all that it has asked for or complained of."""
    playwright = pytest.importorskip("playwright.sync_api")
    folder = tmp_path_factory.mktemp("report")
    write_report(
        [write_agent_run(folder / "a", MARKUP), write_agent_run(folder / "b")], folder / "report.html"
    )
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=CHROMIUM, args=OFFLINE, timeout=1000 * PATIENCE_SECONDS
        )
        page, events = browser.new_page(offline=True), []
        page.set_default_timeout(1000 * PATIENCE_SECONDS)
        page.on("request", lambda request: events.append(request.url))
        for kind in ("console", "dialog", "pageerror"):
            page.on(kind, events.append)
        page.goto((folder / "report.html").as_uri())
        yield page, events
        browser.close()


def listed(browser, step="All", kind="All", order="By step"):
    """The lines that a reader sees after choosing from the menus, from the top down."""
    for name, label in {"step": step, "kind": kind, "order": order}.items():
        browser.locator(f"select[name={name}]").select_option(label=label)
    lines = browser.locator(".group > summary:visible").all()
    return [
        line.locator(".earned").inner_text()
        for line in sorted(lines, key=lambda line: line.bounding_box()["y"])
    ]


def test_the_menus_choose_and_order_one_runs_groups(opened):
    page, _ = opened
    browser = page.locator("#browser1")
    assert len(listed(browser)) == 8
    assert listed(browser, step="2") == ["reward 0.3", "reward 0.42"]
    assert listed(browser, kind="Environment failures") == ["reward 0.3"]
    assert (
        listed(browser, kind="Truncated") == listed(browser, kind="Errors from no known tool") == ["reward 0"]
    )
    assert listed(browser, kind="Tool errors") == ["reward 0.2 to 0.8", "reward 0"]
    assert listed(browser, step="1", kind=f"Errors from search{MARKUP}") == ["reward 0.2 to 0.8"]
    assert listed(browser, order="Lowest reward first")[:3] == ["reward 0", "reward 0.2 to 0.8", "reward 0.3"]
    assert listed(browser, order="Highest reward first")[:2] == ["reward 0.9", "reward 0.2 to 0.8"]
    assert listed(browser, step="4", kind="Truncated") == []
    page.locator("details:has(#browser2) > summary").click()
    assert page.locator("#browser2 .group:visible").count() == 8


def test_a_groups_best_and_worst_stand_side_by_side(opened):
    browser = opened[0].locator("#browser1")
    listed(browser, kind="Rewards differ")
    group = browser.locator(".group:visible")
    group.locator("summary").click()
    best, worst = group.locator(".best"), group.locator(".worst")
    assert "Noon." in best.inner_text() and "No idea." in worst.inner_text()
    assert worst.locator(".turn.error").count() == 2 and group.inner_text().count("Use the tools.") == 1
    left, right = best.bounding_box(), worst.bounding_box()
    assert left["y"] == right["y"] and left["x"] + left["width"] < right["x"]


def test_the_turn_that_crashed_is_shown_as_text_and_the_page_asks_for_nothing(opened):
    page, events = opened
    listed(page.locator("#browser1"), kind="Environment failures")
    group = page.locator("#browser1 .group:visible")
    group.locator("summary").click()
    assert group.locator(".crashed pre").inner_text() == f"Take the lamp.{MARKUP}"
    assert group.locator(".fault").inner_text() == f"The environment failed: OSError: no lamp{MARKUP}"
    assert page.locator("script, img").count() == 0 and events == [page.url]


def test_the_timing_table_fits_the_page_with_every_stage(opened):
    page, _ = opened
    page.set_viewport_size({"width": 1200, "height": 800})
    widened = """table => {
        for (const row of table.rows) row.append(row.cells[1].cloneNode(true), row.cells[1].cloneNode(true));
        return table.parentElement.scrollWidth - table.parentElement.clientWidth;
    }"""  # by the columns of SFT and a teacher
    assert page.locator("table.times").evaluate(widened) == 0
