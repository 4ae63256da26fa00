"""Open the review app in headless Chromium, and check what every view must do."""

import re
import shutil
from contextlib import contextmanager

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from tests.support.servers import require

PHONE, DESKTOP = {"width": 360, "height": 740}, {"width": 1280, "height": 800}

expect.set_options(timeout=60_000)


@contextmanager
def chromium():
    """Yield a browser. Playwright runs an event loop in this thread, so feed any monitor before it starts."""
    require("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@contextmanager
def checked_page(browser, size=PHONE, **options):
    """Yield a tab. Any script error, dialog, breach of the policy or request to elsewhere fails the test."""
    faults, page = [], browser.new_page(viewport=size, has_touch=True, **options)
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: line.type == "error" and "Failed to load" not in line.text and faults.append(line))
    page.on(
        "request",
        lambda r: r.url.startswith(page.url.partition("#")[0]) or r.is_navigation_request() or faults.append(r),
    )
    yield page
    page.context.close()
    assert faults == []


def visit(page, address, heading):
    """Open the address, wait until its view is drawn, and check that it fits the screen and shows no broken value."""
    page.goto(address)
    expect(page.locator("h1")).to_contain_text(heading)
    expect(page.locator(".waiting, .responsive:empty")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    assert not re.search(r"\b(undefined|NaN|null|false(?! alarm)|\[object)\b", page.locator("main").inner_text())
    assert not page.locator("main img, main script, .notice.bad, [d*=NaN]").count()


def card(page, title):
    return page.locator("section.card").filter(has=page.get_by_role("heading", name=title))


def assert_accessible(page):
    """Check that axe-core finds nothing serious or critical in the view, once it has faded in."""
    page.wait_for_function("() => document.getAnimations().every((each) => each.playState === 'finished')")
    violations = Axe().run(page).response["violations"]
    serious = [each for each in violations if each["impact"] in ("serious", "critical")]
    assert [(each["id"], [node["html"][:150] for node in each["nodes"][:3]]) for each in serious] == []
