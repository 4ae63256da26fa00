"""Give each person in a test a browser of their own."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.servers import require

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def chromium(monitor):
    require("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture(params=[{"width": 360, "height": 740}, {"width": 1280, "height": 800}], ids=["phone", "desktop"])
def new_tab(chromium, request):
    """Yield a function that opens a tab with storage and cookies of its own. A script error fails the test."""
    pages, faults = [], []

    def new_tab():
        pages.append(page := chromium.new_page(viewport=request.param))
        page.set_default_timeout(60_000)
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        return page

    yield new_tab
    for page in pages:
        page.context.close()
    assert faults == []


def press(page, label):
    page.get_by_role("button", name=label, exact=True).click()


def response(page):
    return page.locator("section.card").filter(has=page.get_by_role("heading", name="Response"))


def check_page(page):
    """Wait until the view is drawn, and check that it fits the screen."""
    expect(page.locator(".waiting, .responsive:empty, form button:disabled")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    assert not page.locator("main img, main script").count()
