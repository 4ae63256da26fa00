"""Test the served review app and the bulletin in headless Chromium."""

import csv
import datetime as dt
import re
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from stream_detect.model.calendar import Calendar
from stream_detect.web.html import STATIC
from tests.support.shares import CHANGE, hospitals, monday
from tests.web import outbreak_feed
from tests.web.browsing import DESKTOP, PHONE, assert_accessible, card, checked_page, chromium, visit
from tests.web.served import TOKEN

ODD_SERIES_ADDRESS = "#/series?" + urlencode(
    {"condition": outbreak_feed.MARKUP, "region": outbreak_feed.FORMULA, "age": outbreak_feed.MARKUP}
)


@pytest.fixture(scope="module")
def browser(monitor, detected, confusing_monitor):
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with checked_page(browser) as page:
        yield page


@pytest.fixture(params=["served", "bulletin"])
def app_url(request, monitor, detected):
    return monitor.url if request.param == "served" else (detected / "bulletin.html").as_uri()


@pytest.fixture(params=["served", "bulletin"])
def confusing_url(request, confusing_monitor):
    served, folder = confusing_monitor
    return served.url if request.param == "served" else (folder / "bulletin.html").as_uri()


def overview_of(url):
    return f"{url}#/overview" if url.startswith("file:") else url


def test_a_detector_of_the_share_is_drawn_in_percent(page, tmp_path):
    hospitals(visits=3, share=2).to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "monitor.toml").write_text(
        f'[calendar]\nmonitor_from = {monday(CHANGE - 5)}\n[[detector]]\nmethod = "default"\nshare = true'
    )
    series = urlencode(
        {"condition": "ili", "region": "r0000", "period": Calendar().label(Calendar().period_holding(monday(CHANGE)))}
    )
    visit(page, f"{(outbreak_feed.detect(tmp_path) / 'bulletin.html').as_uri()}#/series?{series}", "ili")
    expect(page.locator("svg.chart").first).to_contain_text("6%")
    assert page.locator("svg.chart path.cases").first.get_attribute("d").count("M") > 5  # Unassessed weeks have bars.
    expect(page.locator("main")).to_contain_text("as a share of all visits or tests")
    expect(page.locator("main")).to_contain_text("360 (6.0%)180 (3.0%)")


def test_every_module_loads_and_none_makes_a_global(page, app_url):
    debugger, loaded = page.context.new_cdp_session(page), set()
    debugger.on("Debugger.scriptParsed", lambda script: script.get("isModule") and loaded.add(script["url"]))
    debugger.send("Debugger.enable")
    visit(page, app_url, re.compile("Overview|cases.csv"))
    assert loaded - {app_url} == {path.relative_to(STATIC).as_posix() for path in STATIC.rglob("*.js")}
    # An empty frame has only the browser's own globals.
    page.evaluate("document.body.append(document.createElement('iframe'))")
    assert page.evaluate("Object.keys(window).filter((name) => !(name in frames[0]))") == ["0"]


@pytest.mark.parametrize("kind", ["served", "bulletin"])
def test_a_script_that_got_into_the_html_does_not_run(browser, monitor, detected, tmp_path, kind):
    injected = """
        <script>window.ran = "inline"</script>
        <script src="data:text/javascript,window.ran='data'"></script>
        <script type="module">import "data:text/javascript,window.ran='import'"</script>
        <img src="data:," onerror="window.ran='handler'">
    """
    text = monitor.ask("GET", "").text if kind == "served" else (detected / "bulletin.html").read_text("utf-8")
    assert not re.search("unsafe-|strict-dynamic|script-src[^;]*data:", text)
    (path := tmp_path / "injected.html").write_text(text.replace("<footer>", f"{injected}<footer>"), "utf-8")
    with browser.new_context() as context:
        page = context.new_page()
        page.add_init_script(
            "window.blocked = 0; addEventListener('securitypolicyviolation', (event) => "
            "event.effectiveDirective.startsWith('script-src') && window.blocked++)"
        )
        page.goto(path.as_uri())
        expect(page.locator("nav")).to_contain_text("Overview")  # The app's own scripts did run.
        assert page.evaluate("[window.ran, window.blocked]") == [None, 4]


@pytest.mark.parametrize("size", [PHONE, DESKTOP], ids=["phone", "desktop"])
def test_the_overview_leads_to_the_outbreak_and_its_reasons(page, app_url, size):
    page.set_viewport_size(size)
    visit(page, overview_of(app_url), re.compile("Overview|cases.csv"))
    expect(page.locator("h2").first).to_contain_text("Open episodes")
    expect(card(page, "ranked by score").locator("tbody tr").first).to_contain_text("North · age childmeaslesAlarm")
    expect(page.locator("main")).to_contain_text(f"The source {outbreak_feed.MARKUP} has dropped")
    expect(card(page, "By age in 2024-W17")).to_contain_text(re.compile(r"child4\dadult\d"))
    assert_accessible(page)
    page.locator("a.episode").click()
    visit(page, page.url, "measles")
    assert_accessible(page)
    for mark in ("cases", "alarm", "upper", "expected", "statistic"):
        assert page.locator(f"svg.chart path.{mark}").first.get_attribute("d")
    expect(card(page, "Who and where")).to_contain_text(
        re.compile(r"By agechild\d\d+usual.*By sourcehospital\d\d+usual")
    )
    expect(card(page, "Where the cases came from")).to_contain_text(re.compile(r"By sourcehospital4\d"))
    expect(page.get_by_role("img", name="Return-level plot")).to_be_visible()
    page.get_by_role("button", name="The week before").click(click_count=2)
    expect(card(page, "2024-W15").locator(".badge")).to_have_text(["No alarm", "No alarm"])


def test_what_was_not_assessed_does_not_look_like_no_alarm(page, app_url):
    page.goto(overview_of(app_url))
    expect(page.locator("main")).to_contain_text("farrington could not assess 5 of 24 series")
    page.get_by_role("link", name="See which").click()
    visit(page, page.url, "Not assessed")
    page.locator("a.row").first.click()
    visit(page, page.url, "mpox")
    expect(card(page, "2024-W17").locator(".badge")).to_have_text(["Not assessed", "Not assessed"])
    visit(page, f"{app_url}#/grid?condition=mpox", "Alarm grid")
    assert (page.locator(".cells .not_assessed").count(), page.locator(".cells .ok").count()) == (20, 0)


def test_the_grid_leads_to_an_alarm(page, app_url):
    visit(page, f"{app_url}#/grid", "Alarm grid")
    page.get_by_role("link", name="2024-W16: alarm by 2 methods").first.click()
    expect(card(page, "2024-W16").locator(".badge")).to_have_text(["Alarm", "Alarm"])


def test_the_nowcast_is_drawn_and_listed(page, app_url):
    visit(page, f"{app_url}#/series?condition=pertussis", "pertussis")
    assert page.locator("path.nowcast").get_attribute("d").count("M") == 2
    expect(card(page, "Nowcast").locator("tbody tr").first).to_contain_text(re.compile(r"2024-W17.*\d\d to \d\d"))


def test_a_count_over_the_threshold_with_no_alarm_is_explained(page, confusing_url):
    visit(page, f"{confusing_url}#/series?condition=rare", "rare")
    expect(page.locator(".note")).to_contain_text("multiscale tests the last 1, 2 and 4 weeks")
    expect(card(page, "2024-W06")).to_contain_text(re.compile("No alarmp [<=] 0.00.*alarm needs 5 cases in 4 weeks"))
    expect(card(page, "Where the cases came from").locator("h3")).to_have_text(["By source"])


def test_an_alarm_that_rests_on_a_backlog_says_so(page, confusing_url):
    page.goto(overview_of(confusing_url))
    page.locator("a.episode", has_text="batched").filter(has_text="Backlog").click()
    visit(page, page.url, "batched")
    expect(page.locator(".notice.warn")).to_contain_text(re.compile("rests on a backlog.*batched-lab"))
    expect(card(page, "2024-W06").locator(".badge")).to_have_text("Alarm on a backlog")


def test_a_late_alarm_is_drawn_over_its_own_threshold_and_is_in_the_download(page, confusing_url, confusing_monitor):
    visit(page, f"{confusing_url}#/series?condition=slow&period=2024-W05", "slow")
    expect(card(page, "2024-W05")).to_contain_text(re.compile("Alarm.*Reassessed at the close of 2024-W06"))
    alarm, upper = (page.locator(f"path.{mark}").first.bounding_box() for mark in ("alarm", "upper"))
    assert alarm["y"] < upper["y"]
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()

    def rows(path):
        found = csv.DictReader(path.read_text("utf-8-sig").splitlines())
        return [
            [row[name] for name in ("period", "count", "status", "reason")] for row in found if "slow" in row.values()
        ]

    ours = rows(download.value.path())
    assert ours == rows(confusing_monitor[1] / "assessments.csv")
    assert [row[2] for row in ours if row[0] == "2024-W05"] == ["ok", "alarm"]


def test_daily_counts_can_be_seen_beside_a_methods_weekly_totals(page, tmp_path):
    settings = '[calendar]\nperiod = "day"\nmonitor_from = 2024-02-01\n[[detector]]\nmethod = "multiscale"'
    (tmp_path / "monitor.toml").write_text(settings)
    days = "".join(f"{dt.date(2024, 2, 3) - dt.timedelta(back)},3\n" for back in range(400))
    (tmp_path / "cases.csv").write_text(f"date,count\n{days}")
    visit(page, f"{(outbreak_feed.detect(tmp_path) / 'bulletin.html').as_uri()}#/series", "cases")
    expect(card(page, "3 Feb 2024")).to_contain_text(re.compile("21.*The figures are for the last 7 days"))
    assert page.locator("path.cases").get_attribute("d").count("M") == 42  # Days before monitoring count too.
    expect(page.locator(".legend").first).to_contain_text("Cases in the last 7 days")
    page.get_by_role("button", name="Each day").click()
    expect(page.locator(".legend").first).to_have_text("Cases")


def test_a_feeds_text_stays_text_in_the_view_and_in_the_download(page, app_url):
    visit(page, f"{app_url}#/episodes", "Episodes")
    visit(page, app_url + ODD_SERIES_ADDRESS, outbreak_feed.MARKUP)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert re.fullmatch(r"[A-Za-z0-9-]+\.csv", download.value.suggested_filename)
    rows = csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())
    rows = [row for row in rows if row["status"] != "open"]
    assert (len(rows), rows[0]["condition"], rows[0]["region"]) == (
        2 * 12,
        outbreak_feed.MARKUP,
        f"'{outbreak_feed.FORMULA}",
    )
    assert (rows[-1]["period"], rows[-1]["count"], round(float(rows[-1]["expected"]), -1)) == ("2024-W17", "0", 50)


def test_an_early_alarm_is_marked_provisional(page, monitor):
    visit(page, monitor.url, "Overview")
    card(page, "Early alarms").locator("a.row").first.click()
    expect(card(page, "2024-W18").locator(".badge")).to_have_text(["Early alarm", "Early alarm"])
    visit(page, f"{monitor.url}#/episodes/{monitor.episode()['id']}", "Provisional")
    expect(card(page, "explain it").locator("tbody tr")).to_contain_text(["North · age child", "South · age child"])


def test_a_person_follows_a_message_signs_in_acknowledges_and_gives_a_verdict(page, monitor):
    with monitor.copy().running(token_given=True) as served:
        page.goto(f"{served.url}#/episodes/{served.episode()['id']}")
        for token, answer in (("a-token-that-is-wrong", "The token is wrong"), (TOKEN, "Nobody has responded")):
            page.get_by_label("Token").first.fill(token)
            page.get_by_role("button", name="Sign in").click()
            expect(page.locator("main")).to_contain_text(answer)
        page.get_by_label("Your name").fill("Ana")
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator(".changes")).to_contain_text("Acknowledged by Ana")
        page.get_by_label("Note").fill(outbreak_feed.MARKUP)
        page.get_by_role("button", name="Mark as false alarm").click()
        expect(page.locator(".changes q")).to_have_text(outbreak_feed.MARKUP)
        assert [action["kind"] for action in served.episode()["actions"]] == ["acknowledged", "false_alarm"]
        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_role("button", name="Sign in")).to_be_visible()


def test_a_person_is_told_what_confirming_does_and_takes_the_verdict_back(page, own_monitor):
    page.goto(f"{own_monitor.url}#/episodes/{own_monitor.episode()['id']}")
    expect(page.locator("main")).to_contain_text("Marking it as an outbreak keeps its excess cases out")
    page.get_by_label("Your name").fill("Ana")
    page.get_by_label("Token").fill(TOKEN)
    page.get_by_role("button", name="Mark as outbreak").click()
    expect(page.locator("main")).to_contain_text(re.compile(r"[1-9]\d* excess cases stay out of later baselines"))
    page.get_by_role("button", name="Reopen").click()
    expect(page.locator(".changes")).to_contain_text("Verdict taken back by Ana")
    expect(page.locator("main")).to_contain_text("Marking it as an outbreak keeps its excess cases out")
    assert own_monitor.episode()["verdict"] is None


def test_a_person_mutes_a_series_and_lifts_the_mute(page, own_monitor):
    visit(page, own_monitor.url + ODD_SERIES_ADDRESS, outbreak_feed.MARKUP)
    page.get_by_label("Until").fill("2024-06-01")
    page.get_by_label("Your name").fill("Ana")
    page.get_by_role("button", name="Mute").click()
    expect(page.get_by_role("alert")).to_have_text("Nothing was saved: changes need the token.")
    page.get_by_label("Token").fill(TOKEN)
    page.get_by_role("button", name="Mute").click()
    expect(page.locator(".notice.warn")).to_contain_text("Muted until 1 Jun 2024")
    page.get_by_role("button", name="Lift the mute").click()
    expect(page.locator(".notice.warn")).to_have_count(0)
    visit(page, f"{own_monitor.url}#/mutes", "Mutes")
    expect(card(page, "History").locator("tbody tr")).to_contain_text(["Lifted", "1 Jun 2024"])


def test_a_website_of_another_origin_can_neither_read_nor_change_though_it_has_the_token(browser, own_monitor, monitor):
    page = browser.new_page()
    page.goto(f"{monitor.url}livez")
    attempt = """([url, token]) => {
        const body = JSON.stringify({condition: "measles", until: "2024-06-01", by: "Eve"});
        const headers = {Authorization: `Bearer ${token}`, "Content-Type": "application/json"};
        const tries = [{}, {method: "POST", headers, body}, {method: "POST", headers, body, mode: "no-cors"}];
        return Promise.all(tries.map((how) => fetch(`${url}api/mutes`, how).then((r) => r.status, () => "refused")));
    }"""
    assert page.evaluate(attempt, [own_monitor.url, TOKEN]) == ["refused"] * 3
    assert own_monitor.get("mutes")["history"] == []
    page.goto(f"{own_monitor.url}livez")
    assert page.evaluate(attempt, [own_monitor.url, TOKEN]) == [200, 200, 401]


def test_the_token_leaves_the_address_and_a_lost_server_leaves_no_stale_overview(page, monitor):
    with monitor.copy().running() as served:
        visit(page, f"{served.url}#/?token={TOKEN}", "Overview")
        assert page.url == f"{served.url}#/"
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
    expect(page.locator("main")).to_have_text("The server cannot be reached.Try again")


def test_a_reader_with_no_scripts_gets_the_bulletins_summary(browser, detected):
    page = browser.new_page(java_script_enabled=False)
    page.goto((detected / "bulletin.html").as_uri())
    assert re.search(r"measles\s+critical\s+open\s+2024-W16", page.locator("main").inner_text())
    assert (outbreak_feed.MARKUP in page.locator("main").inner_text(), page.locator("img").count()) == (True, 0)


def test_a_person_is_told_that_an_action_is_not_yet_replicated(page, own_monitor):
    # This record says that Redis had a replica a moment ago.
    seen = own_monitor.valkey.client.time()[0] * 1000
    own_monitor.valkey.client.hset(f"{own_monitor.prefix}stream-detect:replication", "seen", seen)
    page.goto(f"{own_monitor.url}#/episodes/{own_monitor.episode()['id']}")
    page.get_by_label("Your name").fill("Ana")
    page.get_by_label("Token").fill(TOKEN)
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.locator(".changes")).to_contain_text("Acknowledged by Ana")
    expect(page.locator(".saved-warning")).to_contain_text("not yet replicated")
    page.get_by_role("button", name="Dismiss").click()
    expect(page.locator(".saved-warning")).to_have_count(0)


@pytest.mark.parametrize("size", [PHONE, DESKTOP], ids=["phone", "desktop"])
@pytest.mark.parametrize(
    ("path", "heading"),
    [("episodes", "Episodes"), ("grid", "Alarm grid"), ("unassessed", "Not assessed"), ("mutes", "Mutes")],
)
def test_the_lists_are_accessible(page, monitor, path, heading, size):
    page.set_viewport_size(size)
    visit(page, f"{monitor.url}#/{path}", heading)
    assert_accessible(page)
