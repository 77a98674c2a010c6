"""What the browser keeps after a sign-out, with the libraries' and the browser's caches on."""

from uuid import uuid4

import pytest
from django.test import Client

from ..chromium import copy_session
from ..manual import code_in
from .site import OWN_BASE
from .tools import click, wait_until_idle

pytestmark = pytest.mark.once
# The pages of a guardian show these words, and no other page does.
PRIVATE = ("Lunch for", "Sibling", "Sample Guardian")
SIGN_OUT = "[action$='/logout/'] button"
# This replaces the usual head, which turns the history caches off. The script notes each page that
# the back/forward cache restores, by storing its text. So a check of the storage also finds a
# private page that was shown only for the moment before a reload.
HEAD = """
    <script src="/libraries/LIBRARY.js"></script>
    <script>
      addEventListener("pageshow", (event) => {
        if (!event.persisted) return;
        sessionStorage.restored = (sessionStorage.restored ?? "") + document.body.textContent;
      });
    </script>"""
HTMX4_CACHE = '<script src="/libraries/htmx4-history-cache.js"></script>'
only_htmx2 = pytest.mark.parametrize("library", ["htmx2"], indirect=True)


@pytest.fixture(autouse=True)
def _guardian_on_a_boosted_site(browser, library, templates, schoolsoft):
    templates |= OWN_BASE
    templates["head.html"] = HEAD.replace("LIBRARY", library)
    if library == "htmx4":
        templates["head.html"] += HTMX4_CACHE
    schoolsoft.sign_in(client := Client(), "guardian")
    copy_session(browser, client)
    browser.execute_script("localStorage.clear(); localStorage.theme = sessionStorage.draft = 'x'")
    browser.execute_cdp_cmd("Network.clearBrowserCache", {})
    browser.execute_cdp_cmd("Page.resetNavigationHistory", {})


def browse(browser):
    """Open a public page, and follow boosted links through the private pages."""
    browser.go("/home/")
    click(browser, "#account", "Sibling")
    click(browser, "#marked", "Lunch for")


def sign_out(browser):
    click(browser, "#account", "Sibling")
    browser.follow(SIGN_OUT)


def private_words_in(text):
    return [word for word in PRIVATE if word in text]


def stored(browser):
    return browser.execute_script("return JSON.stringify([sessionStorage, localStorage])")


def go_back(browser, steps):
    """Go back, and wait until another page has replaced the one that was shown."""
    # The mark is new each time, because a cache can restore a page with an older mark.
    mark = f"left-{uuid4()}"
    browser.execute_script(f"document.body.append(document.createElement('{mark}'))")
    browser.execute_script(f"history.go(-{steps})")
    has_arrived = f"return document.body.innerText && !document.querySelector('{mark}')"
    browser.until(lambda: browser.execute_script(has_arrived))
    wait_until_idle(browser)


def assert_nothing_private_is_left(browser, first_jump=1):
    """Check the storage, and press Back once for each page that the test has opened."""
    assert private_words_in(stored(browser)) == []
    # The history's first entry is the fixture's page, and the current entry is not counted.
    pages = browser.execute_cdp_cmd("Page.getNavigationHistory", {})["currentIndex"] - 1
    for steps in [first_jump] + [1] * (pages - first_jump):
        go_back(browser, steps)
        assert private_words_in(browser.page_source) == [], browser.current_url
        assert private_words_in(stored(browser)) == [], browser.current_url
    assert browser.execute_script("return [localStorage.theme, sessionStorage.draft]") == ["x", "x"]


def test_the_caches_are_on_and_keep_working_until_a_sign_out(browser, library):
    """The other tests prove little if the driver has turned the back/forward cache off."""
    browse(browser)
    click(browser, "#account", "Sibling")
    # Turbo keeps its copies in memory.
    assert ("Lunch for" in stored(browser)) == (library != "turbo")
    browser.execute_script("window.isSameDocument = true")
    browser.go("/free/")
    go_back(browser, 1)
    assert "Sibling" in browser.execute_script("return sessionStorage.restored")
    assert browser.execute_script("return window.isSameDocument")
    browser.sees("Sibling")


@pytest.mark.parametrize("query", ["", "?next=/free/"], ids=["the app's page", "next"])
@pytest.mark.parametrize("route", ["logout", "disconnect"])
def test_back_after_a_confirmation_shows_nothing_private(browser, templates, route, query):
    templates["frame.html"] = f'<a id="leave" href="/accounts/{route}/{query}">Leave</a>'
    browse(browser)
    click(browser, "#leave", "Sample Guardian")
    browser.follow("[type=submit]")
    assert browser.current_url.endswith("/free/" if query else f"/{route}/")
    assert_nothing_private_is_left(browser)


@pytest.mark.parametrize("first_jump", [1, 2])
def test_back_after_the_account_pages_button_shows_nothing_private(browser, settings, first_jump):
    settings.LOGOUT_REDIRECT_URL = "/free/"
    browse(browser)
    sign_out(browser)
    assert_nothing_private_is_left(browser, first_jump)


def test_an_earlier_document_without_the_apps_script_is_not_restored(browser):
    browser.go("/home/")
    click(browser, "#marked", "Lunch for")
    browser.go("/accounts/account/")
    browser.follow(SIGN_OUT)
    assert_nothing_private_is_left(browser)


@only_htmx2
def test_a_page_without_no_store_does_not_come_back_from_the_http_cache(browser, templates):
    templates["frame.html"] = "{{ user.get_full_name }}"
    browser.go("/home/")
    browser.sees("Sample Guardian")
    browser.go("/accounts/account/")
    browser.follow(SIGN_OUT)
    assert_nothing_private_is_left(browser)


@only_htmx2
def test_the_cache_of_an_older_htmx_is_removed_from_local_storage(browser):
    browse(browser)
    browser.execute_script("localStorage['htmx-history-cache'] = 'Lunch for'")
    sign_out(browser)
    assert private_words_in(stored(browser)) == []


def test_the_documented_sign_out_button_leaves_nothing_private(browser, templates, settings):
    settings.LOGOUT_REDIRECT_URL = "/free/"
    [templates["frame.html"]] = code_in("docs/how-to/templates.md", "Add a sign-out button", "html")
    # None of the app's pages is opened, so only the sample can load the script.
    browser.go("/home/")
    click(browser, "#marked", "Lunch for")
    click(browser, "#home", "The home page")
    click(browser, "#marked", "Lunch for")
    browser.follow(SIGN_OUT)
    assert_nothing_private_is_left(browser)


@pytest.mark.parametrize(
    ("route", "title"), [("logout", "You are signed out"), ("disconnect", "is disconnected")]
)
def test_the_page_after_a_plain_boosted_form_removes_the_copies(browser, templates, route, title):
    templates["frame.html"] = (
        f'<form method="post" action="/accounts/{route}/">'
        '{% csrf_token %}<button id="leave">Leave</button></form>'
    )
    browse(browser)
    click(browser, "#leave", title)
    browser.until(lambda: not private_words_in(stored(browser)), "The copies were kept.")
    go_back(browser, 1)
    browser.sees("Continue on SchoolSoft's page")
