"""Test the maps, the episode view and the bulletin's summary in headless Chromium, on a phone and on a desktop."""

import csv
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect

from tests.support.grid_map import CORNER
from tests.web import map_feed
from tests.web.browsing import DESKTOP, PHONE, assert_accessible, card, checked_page, chromium, visit
from tests.web.outbreak_feed import MARKUP


@pytest.fixture(scope="module")
def browser(map_monitor):
    with chromium() as browser:
        yield browser


@pytest.fixture(params=[PHONE, DESKTOP], ids=["phone", "desktop"])
def page(browser, request):
    with checked_page(browser, request.param) as page:
        yield page


@pytest.fixture(params=["served", "bulletin"])
def app_url(request, map_monitor, map_folder):
    return map_monitor.url if request.param == "served" else (map_folder / "bulletin.html").as_uri()


def regions(page, css_class):
    return sorted(page.locator(f".region.{css_class}").evaluate_all("(all) => all.map((each) => each.dataset.region)"))


def downloaded_rows(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button).click()
    return list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))


def test_an_episode_answers_where_who_and_since_when_on_its_first_screen(page, app_url, map_monitor):
    visit(page, f"{app_url}#/episodes/{map_monitor.episode()['id']}", "Possible outbreak")
    expect(page.locator(".answers")).to_contain_text(re.compile(r"Where.*District a1.*Since.*Jun 2020.*WhoAge child"))
    expect(page.locator(".answers")).to_contain_text(MARKUP)
    assert set(CORNER) <= set(regions(page, "ratio5, .region.ratio3"))
    assert len(regions(page, "ratio1, .region.zero")) > 25
    assert page.locator(".map .outline").count() == 1
    map_box, curve_box = (each.bounding_box() for each in page.locator(".findings svg.chart").all())
    assert (
        max(map_box["y"] + map_box["height"], curve_box["y"] + curve_box["height"] / 2) < page.viewport_size["height"]
    )
    expect(page.locator(".credit")).to_have_text(f"© {MARKUP} example.org/licence")
    expect(card(page, "Who and where").locator("h3")).to_have_text(["By region", "By age", "By source"])
    assert card(page, "explain it").locator("tbody tr").count() == len(CORNER)
    assert_accessible(page)
    rows = downloaded_rows(page, "Download the episode's figures")
    assert {row["name"] for row in rows if row["value"] == "a2"} == {MARKUP}
    assert [row["count"] for row in rows if row["status"] == "open"] == ["9"] * (app_url == map_monitor.url)


def test_a_map_steps_through_the_weeks_and_hatches_what_was_not_assessed(page, app_url):
    visit(page, f"{app_url}#/maps", "Map of measles")
    assert set(CORNER) <= set(regions(page, "ratio5, .region.ratio3"))
    assert regions(page, "not_assessed") == [map_feed.UNREPORTED]
    expect(card(page, "Clusters")).to_contain_text("scan: 4 regions had")
    assert page.locator(".map .outline").count() == 1
    page.locator("[data-region=a2]").click()
    expect(page.locator(".selection")).to_contain_text(f"{MARKUP}: ")
    assert_accessible(page)
    assert {row["region"]: row["region_name"] for row in downloaded_rows(page, "Download CSV")}["a2"] == MARKUP
    for week in ("2020-W24", "2020-W23"):
        page.get_by_role("button", name="The week before").click()
        expect(card(page, week).locator("svg")).to_be_visible()
    assert (regions(page, "not_assessed"), page.locator(".map .outline").count()) == ([], 0)
    page.get_by_label("Go to a date").fill("2020-05-20")  # Monitoring had not begun.
    expect(card(page, "2020-W21").locator(".region.not_assessed")).to_have_count(36)
    assert page.url.endswith("period=2020-W21")


def test_the_overview_has_a_map_that_leads_to_the_episode(page, app_url):
    visit(page, app_url + "#/overview" * app_url.startswith("file:"), re.compile("Overview|cases.csv"))
    assert set(CORNER) <= set(regions(page, "ratio5, .region.ratio3"))
    assert regions(page, "not_assessed") == [map_feed.UNREPORTED]
    assert_accessible(page)
    page.locator("[data-region=a1]").click()
    page.get_by_role("link", name="Open the episode").click()
    expect(page.locator(".answers")).to_contain_text("District a1")


def test_the_open_week_is_on_the_map_and_in_the_download_and_does_not_look_quiet(page, map_monitor):
    visit(page, f"{map_monitor.url}#/maps", "Map of measles")
    page.get_by_role("button", name="The week after").click()
    expect(card(page, "2020-W26")).to_contain_text("This week is still open")
    expect(page.locator(".region.not_assessed")).to_have_count(35)
    visit(page, f"{map_monitor.url}#/series?condition=measles&region=a1", "measles")
    assert all(page.locator(f"path.{mark}").get_attribute("d") for mark in ("so-far", "late"))
    assert_accessible(page)
    *_, closed, _, open_week = downloaded_rows(page, "Download CSV")
    assert int(closed["known_now"]) == int(closed["count"]) + 100
    assert [open_week[name] for name in ("region_name", "period", "count", "status")] == [
        "District a1",
        "2020-W26",
        "9",
        "open",
    ]


@pytest.mark.parametrize("name", ["bulletin.html", "suppressed.html"])
def test_a_bulletin_opens_on_a_summary_that_prints(page, map_folder, name):
    visit(page, (map_folder / name).as_uri(), "cases.csv")
    expect(page.locator(".title")).to_contain_text("Summary of 2020-W25")
    entry = page.locator(".entry").filter(has_text="Critical")
    expect(entry.locator("svg.chart")).to_have_count(2)
    expect(card(page, "Feeds and coverage")).to_contain_text("ears could not assess")
    is_suppressed = name == "suppressed.html"
    assert (bool(regions(page, "suppressed")), page.locator("nav a").count() == 1) == (is_suppressed, is_suppressed)
    assert_accessible(page)
    page.emulate_media(media="print")
    expect(page.locator("header")).to_be_hidden()
    expect(entry.locator("svg.map")).to_be_visible()


def test_a_running_monitors_bulletin_is_downloaded_and_opens_offline(page, map_monitor, tmp_path):
    visit(page, map_monitor.url, "Overview")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download the bulletin").click()
    download.value.save_as(path := tmp_path / "bulletin.html")
    page.context.set_offline(True)
    visit(page, path.as_uri(), "Surveillance bulletin")
    page.locator(".entry h3", has_text="Critical").get_by_role("link").click()
    visit(page, page.url, "measles")
    expect(page.locator(".findings .legend").last).to_contain_text("So far, in an open week")


def test_an_open_episode_view_shows_a_report_once_it_is_counted(browser, map_monitor):
    report = map_feed.message("another", "b1", map_feed.LAST, 1000)
    with map_monitor.copy().running() as served, checked_page(browser) as page, ThreadPoolExecutor() as thread:
        episode = served.episode()["id"]
        visit(page, f"{served.url}#/episodes/{episode}", "measles")
        cases = served.get(f"episodes/{episode}/details")["count"]
        thread.submit(served.feed, lambda stepwise: stepwise.count([report])).result()
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
        expect(page.locator(".answers")).to_contain_text(f"{cases + 1000:,} cases")


def test_the_dark_theme_is_accessible_and_times_are_in_the_monitors_zone(browser, map_monitor):
    with checked_page(browser, color_scheme="dark", timezone_id="America/Lima") as page:
        visit(page, f"{map_monitor.url}#/episodes/{map_monitor.episode()['id']}", "measles")
        expect(page.locator("footer")).to_contain_text(re.compile(r"GMT\+9|JST"))
        assert_accessible(page)
        page.get_by_role("button", name="Respond").click()
        expect(page.get_by_role("button", name="Acknowledge")).to_be_in_viewport()
