"""The admin in a real browser. SCREENSHOTS=<folder> also saves screenshots."""

import pytest

from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.oauth2.models import Connection

from ..tools import ConnectionCase, ago
from . import test_pages
from .test_pages import FOLDER, copy_session, save_screenshots, violations

ADMIN = "/admin/schoolsoft_auth/schoolsoftaccount/"
CONNECTIONS = f"/admin/{Connection._meta.app_label}/connection/"
CUT_TEXT = """return [...document.querySelectorAll("#result_list tbody *")]
    .filter((each) => each.scrollWidth > each.clientWidth + 1).map((each) => each.textContent)"""

browser = test_pages.browser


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
    for width, last_column in [(1280, "problem"), (360, "expiry")]:
        browser.emulate(width, "light")
        frame = browser.one(".results").rect
        for cell in browser.find_elements("css selector", f".field-{last_column}"):
            assert cell.rect["x"] + cell.rect["width"] <= frame["x"] + frame["width"] + 1, width
        assert browser.execute_script(CUT_TEXT) == [], width
        assert browser.one("#nav-sidebar").is_displayed() == (width == 1280)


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
