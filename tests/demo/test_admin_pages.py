"""The admin in a real browser. SCREENSHOTS=<folder> also saves screenshots."""

import pytest

from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import ago
from . import test_pages
from .test_pages import FOLDER, copy_session, save_screenshots, violations

ADMIN = "/admin/schoolsoft_auth/schoolsoftaccount/"
LANGUAGES = ["en", "sv"]

browser = test_pages.browser


@pytest.mark.parametrize("language", LANGUAGES)
def test_the_admins_columns_are_in_view_on_one_line(
    browser, schoolsoft, settings, admin_client, language
):
    settings.SCHOOLSOFT_SCHOOLS = {
        "sandbox:1": "Sandbox School",
        "sandbox:2": "Sandlådeskolan Göteborg",
    }
    for last_name, changes in [
        ("Student", {}),
        ("Student", {"expires_at": ago(seconds=-40), "org_id": 2}),
        (
            "Student With A Very Long Name",
            {"expires_at": ago(minutes=59), "last_error": "TimedOut"},
        ),
        (
            "Pupil",
            {
                "doubted_at": ago(days=2),
                "refreshed_at": ago(days=3),
                "expires_at": ago(days=3),
                "last_error": "UnclearReply",
            },
        ),
        ("Leaver", {"state": "dead", "expires_at": None, "last_error": "ReauthenticationRequired"}),
    ]:
        name = schoolsoft.add(f"sample{len(schoolsoft.people)}", last_name=last_name).username
        schoolsoft.sign_in(username=name).schoolsoft_account.row.update(**{"org_id": 1, **changes})
    copy_session(browser, admin_client)
    browser.set_language(language)
    browser.go(ADMIN)
    if FOLDER:
        save_screenshots(browser, f"admin-list-{language}")
    for width, last_column in [(1280, "problem"), (360, "expiry")]:
        browser.emulate(width, "light")
        frame = browser.one(".results").rect
        for cell in browser.find_elements("css selector", f".field-{last_column}"):
            assert cell.rect["x"] + cell.rect["width"] <= frame["x"] + frame["width"] + 1, width
            assert cell.rect["height"] < 42
        assert browser.one("#nav-sidebar").is_displayed() == (width == 1280)
    assert violations(browser, "'.schoolsoft-counts, #result_list tbody'") == []
    browser.emulate(1280, "light")
    browser.go(f"{ADMIN}{SchoolSoftAccount.objects.earliest('pk').pk}/change/")
    if FOLDER:
        save_screenshots(browser, f"admin-detail-{language}")
    browser.follow("[value=refresh_now]")
    assert (schoolsoft.steps(), browser.current_url.endswith("/change/")) == (["refresh"], True)
