"""The admin in a real browser. SCREENSHOTS=<folder> also saves screenshots."""

from pathlib import Path

import pytest
from selenium.webdriver.support.select import Select

from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.oauth2.models import Connection

from ..admin.tools import add_accounts
from ..chromium import copy_session
from ..tools import ConnectionCase, ago
from .tools import FOLDER, save_screenshots, violations

ADMIN = "/admin/schoolsoft_auth/schoolsoftaccount/"
CONNECTIONS = f"/admin/{Connection._meta.app_label}/connection/"
CUT_TEXT = """return [...document.querySelectorAll("#result_list tbody *")]
    .filter((each) => each.scrollWidth > each.clientWidth + 1).map((each) => each.textContent)"""
OUT_OF_VIEW = """const frame = document.querySelector(".results").getBoundingClientRect();
    return [...document.querySelectorAll("#result_list :is(td, th)")]
    .filter((each) => each.getBoundingClientRect().right > Math.min(frame.right, innerWidth) + 1)
    .map((each) => each.className)"""
IS_TOO_WIDE = "return document.documentElement.scrollWidth > innerWidth"
FINISH_TRANSITIONS = "document.getAnimations().forEach((each) => each.finish())"
WIDTHS = [1280, 1024, 360]


@pytest.fixture
def rows(schoolsoft, provider):
    """Five users, whose accounts and connections have the longest texts of each column."""
    doubt = {"doubted_at": ago(days=2), "refreshed_at": ago(days=3), "expires_at": ago(days=3)}
    for last_name, org_id, changes in [
        ("Student", 1, {}),
        ("Student", 2, {"expires_at": ago(seconds=-40)}),
        ("Student With A Long Name", 1, {"expires_at": ago(minutes=59), "last_error": "TimedOut"}),
        ("Pupil", 1, {**doubt, "last_error": "UnclearReply"}),
        (
            "Leaver",
            1,
            {"state": "dead", "expires_at": None, "last_error": "ReauthenticationRequired"},
        ),
    ]:
        name = f"sample{len(schoolsoft.people)}"
        schoolsoft.add(name, last_name=last_name, org_id=org_id)
        case = ConnectionCase(provider, schoolsoft.sign_in(username=name))
        case.reauthorize()
        for grant in (case.user.schoolsoft_account, case.grant()):
            grant.row.update(**changes)


def assert_in_view(browser):
    for width in WIDTHS:
        browser.emulate(width, "light")
        assert browser.execute_script(OUT_OF_VIEW) == [], width
        assert browser.execute_script(CUT_TEXT) == [], width
        assert browser.one("#nav-sidebar").is_displayed() == (width != 360)


def look(browser, name, scope):
    """Check the page at each width, and the contrast within `scope` in dark mode."""
    for width in WIDTHS:
        for scheme in ("light", "dark"):
            browser.emulate(width, scheme)
            browser.execute_script(FINISH_TRANSITIONS)
            assert not browser.execute_script(IS_TOO_WIDE), (name, width)
            if FOLDER:
                browser.save_screenshot(Path(FOLDER, f"admin-{name}-{width}-{scheme}.png"))
    assert violations(browser, repr(scope)) == []


@pytest.mark.parametrize("language", ["en", "sv"])
def test_the_admins_columns_are_in_view_and_no_text_is_cut(
    browser, schoolsoft, rows, admin_client, language
):
    copy_session(browser, admin_client)
    browser.set_language(language)
    for name, page in [("list", ADMIN), ("connections", CONNECTIONS)]:
        browser.go(page)
        assert violations(browser, "'.schoolsoft-counts, #result_list tbody'") == []
        if FOLDER:
            save_screenshots(browser, f"admin-{name}-{language}")
        assert_in_view(browser)
    browser.emulate(1280, "light")
    browser.go(f"{ADMIN}{SchoolSoftAccount.objects.earliest('pk').pk}/change/")
    if FOLDER:
        save_screenshots(browser, f"admin-detail-{language}")
    browser.follow("[value=refresh_now]")
    assert (schoolsoft.steps(), browser.current_url.endswith("/change/")) == (["refresh"], True)


def test_a_name_without_spaces_pushes_no_column_out_of_view(browser, student, admin_client):
    student.first_name = "Sample" * 20
    student.save()
    student.schoolsoft_account.row.update(school_name="School" * 16, subject="name:" + "x" * 60)
    copy_session(browser, admin_client)
    browser.go(ADMIN)
    assert_in_view(browser)


@pytest.mark.parametrize(("name", "page"), [("accounts", ADMIN), ("connections", CONNECTIONS)])
def test_the_delete_pages_name_the_people_and_warn(browser, rows, admin_client, name, page):
    copy_session(browser, admin_client)
    browser.go(page)
    browser.one("#action-toggle").click()
    Select(browser.one("[name=action]")).select_by_value("delete_selected")
    browser.follow("[name=index]")
    assert "and 2 others: Deleting" in browser.one(".messagelist .warning").text
    look(browser, f"delete-{name}", ".messagelist")
    browser.follow("#content li a")
    browser.follow(".deletelink")
    assert browser.one(".messagelist .warning").text.startswith("Sample Leaver (")
    look(browser, f"delete-one-of-{name}", ".messagelist")


@pytest.mark.parametrize("language", ["en", "sv"])
def test_acting_on_300_accounts(browser, schoolsoft, admin_client, language):
    school = {"school_name": "Internationella Exempelskolan Göteborg"}
    add_accounts(2, "Alva", last_error="OverrideFailed", is_link=True, **school)
    add_accounts(298, "Åsa", **school)
    copy_session(browser, admin_client)
    browser.set_language(language)

    def act_on_all(action):
        browser.emulate(1024, "light")
        browser.one("#action-toggle").click()
        browser.one(".actions .question a").click()
        Select(browser.one("[name=action]")).select_by_value(action)
        browser.follow("[name=index]")

    browser.go(ADMIN)
    assert_in_view(browser)
    assert browser.one(".field-where").is_displayed()
    assert browser.one(".field-problem").is_displayed()
    look(browser, f"300-{language}", ".schoolsoft-counts, #result_list tbody tr:first-child")
    act_on_all("refresh_now")
    assert len(browser.find_elements("css selector", ".messagelist li")) == 2
    look(browser, f"refused-{language}", ".messagelist")
    browser.follow(".field-person a")
    look(browser, f"person-{language}", "#content h2")
    browser.follow("[value=disconnect]")
    browser.follow(".cancel-link")
    browser.follow(".closelink")
    act_on_all("disconnect")
    assert "300" in browser.one("#content h1").text
    look(browser, f"confirmation-{language}", ".schoolsoft-confirmation p")
    assert not SchoolSoftAccount.objects.filter(state="disconnected").exists()
    browser.follow("#content [type=submit]")
    assert "300" in browser.one(".messagelist .success").text
