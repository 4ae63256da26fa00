"""Test in Chromium, at the widths of a phone and a desktop, how several people work on one episode."""

import pytest
from playwright.sync_api import expect

from tests.web import outbreak_feed
from tests.web.served import TOKEN
from tests.web.team_browser import check_page, chromium, new_tab, press, response  # noqa: F401
from tests.web.test_api import close_next_week


@pytest.fixture
def served(monitor):
    with monitor.copy().running(token_given=True) as served:
        yield served


@pytest.fixture
def sign_in(new_tab, served):  # noqa: F811
    """Return a function with which a person follows the link in a message, and signs in with a token of their own."""

    def sign_in(name, role="responder"):
        page = new_tab()
        page.goto(f"{served.url}#/episodes/{served.episode()['id']}")
        page.get_by_label("Token").fill(served.add_token(name, role))
        press(page, "Sign in")
        expect(page.locator("footer")).to_contain_text(f"Signed in as {name}, {role}")
        return page

    return sign_in


def act(served, kind, by="Ana", note=""):
    assert served.post(f"episodes/{served.episode()['id']}/actions", kind=kind, by=by, note=note).ok


def stop_polling(page):
    page.evaluate("Object.defineProperty(document, 'hidden', {value: true})")


def poll_now(page):
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def test_a_colleagues_action_appears_by_itself_and_what_is_being_typed_stays(sign_in):
    ana, bo = sign_in(outbreak_feed.MARKUP), sign_in("Bo")
    bo.get_by_label("Note").press_sequentially("rang the")
    press(ana, "Acknowledge")
    expect(response(bo).locator(".notice")).to_contain_text(f"Acknowledged by {outbreak_feed.MARKUP}.")
    expect(bo.locator("h1")).to_contain_text("Acknowledged")
    bo.keyboard.type(" school")
    expect(bo.get_by_label("Note")).to_have_value("rang the school")
    expect(response(ana).locator(".notice")).to_have_count(0)
    check_page(bo)


def test_an_action_on_a_changed_episode_first_shows_the_change(sign_in, served):
    bo = sign_in("Bo")
    stop_polling(bo)
    act(served, "acknowledged", note="I am ringing the laboratory")
    bo.get_by_label("Note").fill("a duplicate")
    press(bo, "Mark as false alarm")
    expect(bo.get_by_role("alert")).to_contain_text(
        "Nothing was saved, because the episode has changed.Acknowledged by Ana"
    )
    expect(bo.locator(".changes")).to_contain_text("Acknowledged by Ana (typed name)")
    assert served.episode()["status"] == "acknowledged"
    check_page(bo)
    press(bo, "Mark as false alarm")
    expect(bo.locator(".changes q")).to_have_text(["I am ringing the laboratory", "a duplicate"])
    expect(response(bo).locator(".notice")).to_have_count(0)
    expect(bo.get_by_label("Note")).to_have_value("")


def test_a_person_adds_a_note_closes_and_reopens_and_the_lists_follow(sign_in, served):
    ana, name = sign_in("Ana"), served.episode()["id"]
    open_count = served.get("situation")["episode_count"]
    assert not ana.get_by_label("Your name").count()
    ana.get_by_label("Note").fill(outbreak_feed.MARKUP)
    ana.keyboard.press("Enter")
    expect(ana.locator(".changes q")).to_have_text(outbreak_feed.MARKUP)
    assert served.episode()["status"] == "open"
    press(ana, "Mark as false alarm")
    expect(ana.locator(".changes")).to_contain_text("Marked as a false alarm by Ana")
    check_page(ana)
    heading_above = f"(//a[@href='#/episodes/{name}'])[last()]/preceding::h2[1]"
    for address, title in (("#/", "Overview"), ("#/episodes", "Episodes")):
        ana.goto(served.url + address)
        expect(ana.locator("h1")).to_have_text(title)
        expect(ana.locator(f"a[href='#/episodes/{name}']")).to_have_count(1)
        expect(ana.locator(f"xpath={heading_above}")).to_contain_text("Closed with a verdict")
        check_page(ana)
    ana.locator(f"a[href='#/episodes/{name}']").click()
    press(ana, "Reopen")
    expect(ana.locator(".changes")).to_contain_text("Verdict taken back by Ana")
    ana.goto(f"{served.url}#/")
    expect(ana.get_by_role("heading", name="Open episodes")).to_have_text(f"Open episodes{open_count}")


def test_a_reader_is_offered_no_change_and_a_revoked_token_ends_the_view(sign_in, served):
    page = sign_in("Wall display", "reader")
    for address in (page.url, f"{served.url}#/series?condition=measles"):
        page.goto(address)
        expect(page.locator("form")).to_have_text("As a reader, you cannot make changes.")
        check_page(page)
    page.go_back()
    expect(response(page)).to_be_visible()
    check_page(page)
    served.revoke_token("Wall display")
    poll_now(page)
    expect(page.get_by_role("button", name="Sign in")).to_be_visible()
    expect(page.get_by_role("alert")).to_have_text("The token has been revoked.")
    assert "measles" not in page.locator("body").inner_text()
    assert "Signed in" not in page.locator("footer").inner_text()
    check_page(page)


def test_the_view_follows_a_close_and_says_when_it_has_lost_the_server(new_tab, monitor):  # noqa: F811
    page = new_tab()
    with monitor.copy().running() as served:
        page.goto(f"{served.url}#/?token={TOKEN}")
        page.locator("a.episode", has_text="measles").first.click()
        expect(page.locator("h1")).to_contain_text("Provisional")
        served.feed(close_next_week(5))
        expect(response(page)).to_contain_text("The monitor has updated the episode")
        expect(page.locator("h1")).not_to_contain_text("Provisional")
        expect(page.locator(".waiting")).to_have_count(0)
    poll_now(page)
    expect(page.locator("main")).to_contain_text("The server cannot be reached.")
