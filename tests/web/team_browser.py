"""Give each person in a test a browser of their own."""

import pytest
from playwright.sync_api import expect

from tests.web import browsing


@pytest.fixture(scope="module")
def chromium(monitor):
    with browsing.chromium() as browser:
        yield browser


@pytest.fixture(params=[browsing.PHONE, browsing.DESKTOP], ids=["phone", "desktop"])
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
    return browsing.card(page, "Response")


def check_page(page):
    """Wait until the view is drawn, and check that it fits the screen and is accessible."""
    expect(page.locator(".waiting, .responsive:empty, form button:disabled")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    assert not page.locator("main img, main script").count()
    browsing.assert_accessible(page)
