"""Every page of the app in a real browser. SCREENSHOTS=<folder> also saves screenshots."""

import time

import pytest
from django.test import Client

from schoolsoft_auth.models import SchoolSoftAccount

from ..chromium import copy_session
from ..tools import ago, connect, log_in, run, start
from .tools import FOLDER, save_screenshots, violations

pytestmark = pytest.mark.once


def submit(browser, **fields):
    browser.fill(**fields)
    browser.follow(".by-password [type=submit]")


def visit_each_page(browser, schoolsoft, provider, settings, local_user):
    """Go to each page in turn, and yield its name."""
    for name in ("login", "schools", "logout", "callback"):
        browser.go(f"/accounts/{name}/")
        yield name
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    browser.go("/accounts/login/")
    submit(browser, school="skolan", username="student", password="wrong")
    yield "matches"
    settings.SCHOOLSOFT_SCHOOLS = {"sandbox:1": "Sandbox School", "sandbox:2": "Sandlådeskolan"}
    browser.go("/accounts/login/?school=sandbox:1")
    submit(browser, username="student", password="wrong")
    yield "wrong-password"
    browser.delete_cookie("csrftoken")
    submit(browser, password="sandbox")
    yield "stale"
    schoolsoft.sign_in(client := Client(), "guardian")
    copy_session(browser, client)
    for name in ("account", "login", "logout", "disconnect"):
        browser.go(f"/accounts/{name}/")
        yield f"{name}-signed-in"
    for name, path in [
        ("provider", "/unmarked/token/?provider=sample"),
        ("choose", "/connections/sample/connect/"),
    ]:
        browser.go(path)
        yield name
    schoolsoft.fail(times=1)
    browser.go("/cookies/")
    yield "outage"
    settings.SCHOOLSOFT_ROLES = ["student"]
    for name, path in [("refused", "/token/"), ("account-refused", "/accounts/account/")]:
        browser.go(path)
        yield name
    browser.go("/accounts/disconnect/")
    browser.follow("[type=submit]")
    yield "disconnected"
    client.force_login(local_user)
    copy_session(browser, client)
    for name in ("account", "connect", "login"):
        browser.go(f"/accounts/{name}/")
        yield f"{name}-local"
    settings.SCHOOLSOFT_ROLES = ["student", "guardian"]
    page = start(client := Client(), school="sandbox:1", role="guardian")
    client.get(schoolsoft.approve(page, "guardian"))
    copy_session(browser, client)
    browser.go("/accounts/callback/?" + schoolsoft.approve(page, "guardian").partition("?")[2])
    assert browser.one(".button").text.endswith("Sample Guardian")
    yield "callback-repeated"
    schoolsoft.guardian.children = []
    SchoolSoftAccount.objects.update(facts_at=None)
    run("schoolsoft_refresh")
    for name, path in [("no-children", "/token/"), ("account-no-children", "/accounts/account/")]:
        browser.go(path)
        assert "role=guardian" in browser.one(".button").get_attribute("href")
        yield name
    schoolsoft.sign_in(client := Client())
    copy_session(browser, client)
    settings.DEBUG = True
    schoolsoft.fail(times=1)
    browser.go("/lunch/")
    assert browser.one(".cause")
    yield "outage-debug"
    settings.DEBUG = False
    SchoolSoftAccount.objects.update(refreshed_at=ago(days=2), doubted_at=ago(days=1))
    browser.go("/accounts/login/?next=/lunch/")
    assert browser.one(".note [href='/lunch/']")
    yield "login-in-doubt"
    SchoolSoftAccount.objects.all().delete()
    client.force_login(local_user)
    fields = {"username": "student", "password": "sandbox", "local_password": "local-password"}
    client.post("/accounts/connect/", {"school": "sandbox:1", **fields})
    type(local_user).objects.update(last_login=ago(days=400))
    SchoolSoftAccount.objects.update(created_at=ago(days=400))
    run("schoolsoft_refresh", "--forget-after", "365")
    copy_session(browser, client)
    browser.go("/accounts/account/")
    assert SchoolSoftAccount.objects.get().state == "disconnected"
    yield "account-forgotten"
    connect(client, provider)
    page = client.post("/connections/sample/connect/")["Location"]
    browser.go(provider.approve(page, allow=False).removeprefix("http://testserver"))
    assert browser.one("button.secondary")
    yield "provider-denied"
    settings.LOGIN_URL = "/stock/"
    log_in(client := Client(), school="sandbox:1")
    copy_session(browser, client)
    browser.go("/accounts/disconnect/")
    yield "disconnect-link"
    browser.follow("[type=submit]")
    yield "disconnected-link"
    browser.go("/accounts/login/")
    assert browser.one(".button[href='/stock/']")
    yield "login-unlinked"


@pytest.mark.parametrize(
    ("language", "width", "scheme"), [("en", 1280, "light"), ("sv", 360, "dark")]
)
def test_axe_finds_nothing_and_nothing_overflows(
    browser, schoolsoft, provider, settings, local_user, language, width, scheme
):
    browser.set_language(language)
    for name in visit_each_page(browser, schoolsoft, provider, settings, local_user):
        if FOLDER:
            save_screenshots(browser, f"{name}-{language}")
        browser.emulate(width, scheme)
        assert browser.one("html").get_attribute("lang") == language, name
        assert violations(browser) == [], name
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width, name


def test_repeated_clicks_submit_the_login_form_once(browser, schoolsoft):
    browser.go("/accounts/login/")
    browser.fill(username="student", password="wrong")
    with schoolsoft.hold("password"):
        # Click from a script, because the driver would wait for the reply between clicks.
        browser.execute_script("""
            const button = document.querySelector(".by-password [type=submit]");
            sessionStorage.sent = 0;
            addEventListener("submit", (event) => event.defaultPrevented || sessionStorage.sent++);
            for (let n = 0; n < 5; n++) setTimeout(() => {
                button.click();
                sessionStorage.label = button.textContent;
            }, 200 + 100 * n);
        """)
        time.sleep(1)
    assert browser.sees("Wrong username or password")
    # Check the page's own count of submits too, because Chromium drops a quick repeat by itself.
    label, sent = browser.execute_script("return [sessionStorage.label, sessionStorage.sent]")
    assert (label, sent, schoolsoft.steps()) == ("One moment…", "1", ["password"])


def test_the_login_form_resets_when_restored_from_the_back_forward_cache(browser):
    """The test dispatches the events itself, because a browser may choose not to cache a page."""
    browser.go("/accounts/login/")
    browser.execute_script('addEventListener("submit", (event) => event.preventDefault())')
    browser.fill(username="student", password="sandbox")
    password, button = browser.one("[name=password]"), browser.one(".by-password [type=submit]")
    browser.press("Show password")
    button.click()
    assert (password.get_attribute("type"), button.text) == ("password", "One moment…")
    browser.press("Show password")
    browser.execute_script('for (const e of ["pagehide", "pageshow"]) dispatchEvent(new Event(e))')
    assert (password.get_attribute("type"), button.text) == ("password", "Sign in")
