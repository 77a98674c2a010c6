"""The app's pages and errors with the real htmx 2, htmx 4 and Turbo, and a service worker."""

import time
from urllib.parse import parse_qs, urlsplit

import pytest
from django.test import Client
from selenium.webdriver.common.keys import Keys

from ..chromium import copy_session
from .site import OWN_BASE
from .tools import click, wait_until_idle

pytestmark = pytest.mark.once
only_htmx = pytest.mark.parametrize("library", ["htmx2", "htmx4"], indirect=True)
only_turbo = pytest.mark.parametrize("library", ["turbo"], indirect=True)
POLL = '<p id="part" hx-get="/lunch/" hx-trigger="every 150ms">Unchanged</p>'
BUTTON = '<button id="part" hx-get="{}">Unchanged</button>'


@pytest.fixture(autouse=True)
def _never_shows_json(browser):
    yield
    assert browser.execute_script("return sessionStorage.sawJson") is None


def sign_in(browser, schoolsoft):
    schoolsoft.sign_in(client := Client())
    copy_session(browser, client)


def wait_for_replies(browser, path, count):
    script = "return performance.getEntriesByName(location.origin + arguments[0]).length"
    browser.until(lambda: browser.execute_script(script, path) >= count)


def next_of_login_page(browser):
    browser.sees("Sign in with SchoolSoft")
    wait_until_idle(browser)
    return browser.one("[name=next]").get_attribute("value")


def loads(browser):
    return int(browser.execute_script("return sessionStorage.loads"))


@only_htmx
def test_a_fragment_leads_to_the_login_page_and_back(browser, library, templates):
    templates["frame.html"] = BUTTON.format("/lunch/")
    browser.go("/home/?day=2")
    browser.one("#part").click()
    assert next_of_login_page(browser) == "/home/?day=2"

    # The login page now has the same frame, whose polling must not reload it.
    templates |= OWN_BASE | {"frame.html": POLL}
    browser.go("/home/?day=3")
    browser.sees("Sign in with SchoolSoft")
    # Count from here, because two polls of the home page can each begin to load the login page.
    wait_for_replies(browser, "/lunch/", 2)
    before = loads(browser)
    wait_for_replies(browser, "/lunch/", 5)
    assert parse_qs(urlsplit(browser.current_url).query) == {"next": ["/home/?day=3"]}
    assert (loads(browser), browser.one("#part").text) == (before, "Unchanged")


@only_htmx
def test_a_fragment_that_fails_leaves_the_page_unless_a_connection_is_missing(
    browser, library, templates, schoolsoft, provider, settings
):
    sign_in(browser, schoolsoft)
    templates["frame.html"] = BUTTON.format("/unmarked/token/?provider=sample")
    browser.go("/home/")
    click(browser, "#part", "is not connected")
    assert browser.one("[name=next]").get_attribute("value") == "/home/"

    templates["frame.html"] = POLL
    schoolsoft.fail("data", 503)
    browser.go("/home/")
    statuses = "return performance.getEntriesByType('resource').map((e) => e.responseStatus)"
    browser.until(lambda: browser.execute_script(statuses).count(503) > 1)
    settings.SCHOOLSOFT_ROLES = ["guardian"]
    browser.until(lambda: browser.execute_script(statuses).count(403) > 1)
    assert (browser.one("#part").text, urlsplit(browser.current_url).path) == (
        "Unchanged",
        "/home/",
    )


def test_a_link_or_back_leads_to_the_whole_page(browser, library, schoolsoft, provider, settings):
    browser.go("/home/")
    browser.one("#marked").click()
    assert next_of_login_page(browser) == "/marked/"

    sign_in(browser, schoolsoft)
    browser.go("/home/")
    before = loads(browser)
    click(browser, "#marked", "Lunch for")
    click(browser, "#home", "The home page")
    assert loads(browser) == before, "The library did not handle the links."
    browser.delete_cookie("sessionid")
    browser.back()
    assert next_of_login_page(browser) == "/marked/"

    sign_in(browser, schoolsoft)
    browser.go("/home/")
    click(browser, "#provider", "is not connected")
    schoolsoft.fail("data", 503)
    browser.go("/home/")
    click(browser, "#marked", "Try again")
    assert urlsplit(browser.current_url).path == "/marked/"
    settings.SCHOOLSOFT_ROLES = ["guardian"]
    browser.go("/home/")
    click(browser, "#marked", "See your account")


def test_the_login_forms_work_in_the_sites_frame(browser, library, templates, settings):
    templates |= OWN_BASE
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    browser.go("/home/")
    # Two visits, because listeners that were added twice would cancel each other.
    for _ in range(2):
        click(browser, "#home", "The home page")
        click(browser, "#login", "Show password")
        browser.one(".reveal").click()
        assert browser.one("[name=password]").get_attribute("type") == "text"

    click(browser, ".search", "School or municipality")
    browser.fill(q="sandbox school")
    browser.follow("[role=search] [type=submit]")
    click(browser, ".results a", "Show password")
    browser.fill(username="student", password="wrong")
    click(browser, ".by-password [type=submit]", "Wrong username or password")
    click(browser, ".by-browser", "stands in for")
    browser.fill(username="student", password="sandbox" + Keys.ENTER)
    browser.sees("Lunch for")


def test_the_account_forms_work_in_the_sites_frame(
    browser, library, templates, provider, local_user
):
    templates |= OWN_BASE
    (client := Client()).force_login(local_user)
    copy_session(browser, client)
    browser.go("/home/")
    click(browser, "#account", "No SchoolSoft account")
    click(browser, ".button", "Show password")
    browser.fill(local_password="local-password", username="student", password="sandbox")
    click(browser, ".by-password [type=submit]", "is connected to your SchoolSoft")
    click(browser, "[href$='/disconnect/']", "Disconnect SchoolSoft?")
    click(browser, "[type=submit]", "SchoolSoft is disconnected")

    browser.go("/connections/sample/connect/?next=/home/")
    click(browser, "[type=submit]", "Let the site")
    browser.press("Allow")
    browser.sees("The home page")
    wait_until_idle(browser)
    click(browser, "#account", "Your account")
    click(browser, "[type=submit]", "You are signed out")


@only_turbo
@pytest.mark.parametrize("base", [{}, OWN_BASE], ids=["the app's base", "the site's base"])
def test_the_login_page_breaks_out_of_a_turbo_frame(browser, library, templates, base):
    frame = '<turbo-frame id="part"><a href="/marked/">Lunch</a></turbo-frame>'
    templates |= base | {"frame.html": frame}
    browser.go("/home/")
    browser.one("#part a").click()
    assert next_of_login_page(browser) == "/home/"
    assert urlsplit(browser.current_url).path == "/accounts/login/"


@only_turbo
def test_a_turbo_frame_on_the_login_page_does_not_reload_it(browser, library, templates):
    templates["frame.html"] = '<turbo-frame id="part" src="/marked/"></turbo-frame>'
    templates["schoolsoft_auth/base.html"] = """{% extends "schoolsoft_auth/base.html" %}
        {% block head %}{% include "head.html" %}{% endblock %}
        {% block header %}{% include "frame.html" %}{% endblock %}"""
    browser.go("/accounts/login/")
    browser.until(lambda: loads(browser) > 1 or browser.one("#part[complete]"))
    time.sleep(0.5)
    assert loads(browser) == 1


def test_a_click_that_a_service_worker_passes_on_gets_the_login_page(browser, templates):
    templates["frame.html"] = '<a id="part" href="/worker/marked/">Lunch</a>'
    browser.go("/home/")
    browser.execute_script("window.w = await navigator.serviceWorker.register('/worker/script.js')")
    browser.until(lambda: browser.execute_script("return w.active?.state == 'activated'"))
    browser.one("#part").click()
    assert next_of_login_page(browser) == "/worker/marked/"
    assert browser.execute_script("return performance.getEntries()[0].type") == "navigate"
