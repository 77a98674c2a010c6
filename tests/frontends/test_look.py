"""The app's pages in a site's own templates and colours, and under a nonce-only policy."""

import re
from pathlib import Path

import django
import pytest
from django.contrib.staticfiles.handlers import StaticFilesHandler
from django.core.handlers.wsgi import WSGIHandler

from ..chromium import copy_session
from ..tools import ROOT
from .site import OWN_BASE

RELEASED = Path(__file__).parent / "released"
LOGIN = "/accounts/login/"
PAGES_CSS = '<link rel="stylesheet" href="/static/schoolsoft_auth/pages.css">'
BUTTON = ".by-password [type=submit]"
BLUE, GREEN = "rgb(27, 87, 196)", "rgb(0, 100, 0)"


def styles(browser, selector, names=None):
    """Return the computed styles of the matching elements. The app's variables are left out."""
    script = """return [...document.querySelectorAll(arguments[0])].map((element) => {
        const style = getComputedStyle(element);
        const names = arguments[1] ?? [...style].filter((name) => !name.startsWith("--"));
        return Object.fromEntries(names.map((name) => [name, style.getPropertyValue(name)]));
    })"""
    return browser.execute_script(script, selector, names)


def button_colour(browser, selector=BUTTON):
    return styles(browser, selector, ["background-color"])[0]["background-color"]


def assert_the_form_behaves(browser, *, can_show_password=True):
    password = browser.one("[name=password]")
    if can_show_password:
        browser.one(".reveal").click()
        assert password.get_attribute("type") == "text"
    assert password.is_displayed()
    browser.one("[value=guardian]").click()
    assert not password.is_displayed()


def test_a_sites_own_base_changes_only_the_look(browser, templates, settings):
    templates |= OWN_BASE
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    browser.go(LOGIN)
    assert browser.one("nav").is_displayed()
    assert button_colour(browser) != BLUE
    assert_the_form_behaves(browser)
    links = browser.find_elements("css selector", ".search")
    assert [a.get_attribute("class") for a in links if a.is_displayed()] == ["search for-guardian"]


def test_the_stylesheet_leaves_a_sites_own_frame_alone(browser, templates):
    own = "<style>:root { --accent: red; --card: pink; --text: navy }</style>"
    frame = """<div id="frame" style="height: 400px"><div class="card"><h1>Site</h1>
        <a class="button" href="/">Link</a><button>Button</button><p class="note hint">Note</p>
        <a class="search">One</a><a class="search">Two</a></div></div>"""
    templates |= OWN_BASE | {"frame.html": frame}
    browser.emulate(1280, "dark")
    seen = []
    for head in (own, own + PAGES_CSS):
        templates["head.html"] = head
        browser.go(LOGIN)
        inherited = ["--accent", "--card", "--text", "margin", "padding", "background", "font"]
        seen.append([styles(browser, "nav a, #frame *"), styles(browser, "html, body", inherited)])
    assert seen[0] == seen[1]
    assert button_colour(browser) == BLUE


def test_a_copy_of_a_released_template_keeps_its_look(browser, templates):
    def look():
        browser.go(LOGIN)
        names = "color background-color font width margin padding border display box-sizing"
        parts = "body, main, h1, .field, .field > input, .roles label, [type=submit], .hint, .or"
        return styles(browser, parts, names.split())

    browser.emulate(1280, "dark")
    expected = look()
    for release in (1, 2):
        for names in (["base"], ["login"], ["base", "login"]):
            copies = {
                f"schoolsoft_auth/{name}.html": (RELEASED / f"{name}-{release}.html").read_text()
                for name in names
            }
            templates |= copies
            assert look() == expected, (release, names)
            # The templates of format 1 have no script.
            assert_the_form_behaves(browser, can_show_password=(release, len(names)) != (1, 2))
            for name in copies:
                del templates[name]


def test_the_stylesheet_repeats_the_rules_that_a_copied_login_page_needs():
    static = ROOT / "schoolsoft_auth/static/schoolsoft_auth"
    rules = (static / "behaviour.css").read_text().partition("\n\n")[2]
    assert "guardian" in rules and (static / "pages.css").read_text().endswith(rules)


def test_a_variable_changes_a_colour(browser, templates):
    apps_base = '{% extends "schoolsoft_auth/base.html" %}{% block head %}STYLE{% endblock %}'
    for base, variable in [
        (apps_base, "--accent"),
        (apps_base, "--schoolsoft-accent"),
        (OWN_BASE["schoolsoft_auth/base.html"], "--schoolsoft-accent"),
    ]:
        style = f"<style>:root {{ {variable}: darkgreen }}</style>"
        templates["schoolsoft_auth/base.html"] = base.replace("STYLE", style)
        templates["head.html"] = style + PAGES_CSS
        browser.go(LOGIN)
        for scheme in ("light", "dark"):
            browser.emulate(1280, scheme)
            assert button_colour(browser) == GREEN, (base, variable, scheme)


@pytest.fixture(params=["django", "django-csp"])
def csp_middleware(request, settings):
    """Set a policy that allows only files with the nonce, and return its middleware's path."""
    names = ("script-src", "style-src")
    if request.param == "django-csp":
        from csp.constants import NONCE

        settings.CONTENT_SECURITY_POLICY = {"DIRECTIVES": {name: [NONCE] for name in names}}
        return "csp.middleware.CSPMiddleware"
    if django.VERSION < (6,):
        pytest.skip("Django has this middleware from 6.0")
    from django.utils.csp import CSP

    settings.SECURE_CSP = {name: [CSP.NONCE] for name in names}
    return "django.middleware.csp.ContentSecurityPolicyMiddleware"


def test_the_pages_work_under_a_nonce_only_policy(
    csp_middleware, browser, live_server, settings, monkeypatch
):
    others = settings.MIDDLEWARE
    for middleware in ([csp_middleware, *others], [*others, csp_middleware]):
        settings.MIDDLEWARE = middleware
        # The live server loaded its middleware when it started.
        handler = StaticFilesHandler(WSGIHandler())
        monkeypatch.setattr(live_server.thread.httpd, "application", handler)
        browser.go(LOGIN)
        assert button_colour(browser) == BLUE
        assert_the_form_behaves(browser)
        browser.delete_cookie("csrftoken")
        browser.follow(".by-browser")
        browser.sees("out of date")
        assert button_colour(browser, ".button") == BLUE
        log = [entry["message"] for entry in browser.get_log("browser")]
        assert [message for message in log if "Security Policy" in message] == []
        policy = f"return (await fetch('{LOGIN}')).headers.get('Content-Security-Policy')"
        assert "style-src 'nonce-" in browser.execute_script(policy)


@pytest.mark.parametrize("size", [(320, 480), (640, 256)], ids=["a small phone", "zoomed in"])
@pytest.mark.parametrize("mistake", ["password", "outage", "connect", "local_password"])
def test_an_error_message_is_in_view(browser, client, schoolsoft, local_user, size, mistake):
    fields = {"username": "student", "password": "wrong"}
    if mistake in ("connect", "local_password"):
        client.force_login(local_user)
        copy_session(browser, client)
        fields["local_password"] = "local-password" if mistake == "connect" else "wrong"
    elif mistake == "outage":
        schoolsoft.outage()
    screen = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.go("/accounts/connect/" if "local_password" in fields else LOGIN)
    browser.fill(**fields)
    browser.follow(BUTTON)
    browser.until(lambda: browser.switch_to.active_element == browser.one("[autofocus]"))
    script = """const box = document.querySelector("[role=alert]").getBoundingClientRect();
        return [box.top >= 0, box.bottom <= innerHeight]"""
    assert browser.execute_script(script) == [True, True]


def test_the_schools_name_goes_when_its_field_is_edited(browser, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    browser.go("/accounts/schools/?q=malm")
    browser.follow(".results a")
    assert "Malmö" in browser.one(".school").text
    browser.one("[name=school]").send_keys("0")
    assert browser.one(".school").text == "Find your school"


def test_every_link_and_button_is_large_enough_for_a_finger(browser, client, student, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    copy_session(browser, client)
    browser.emulate(320, "light")
    script = """return [...document.querySelectorAll("a, button")].filter((each) => {
        const box = each.getBoundingClientRect();
        return box.height && Math.min(box.height, box.width) < 24;
    }).map((each) => each.textContent)"""
    for page in ("login", "account", "logout", "disconnect", "schools"):
        browser.go(f"/accounts/{page}/")
        assert browser.execute_script(script) == []


@pytest.mark.parametrize("release", ["1", "2"])
def test_connecting_posts_to_its_own_view_from_a_released_login_page(
    client, schoolsoft, local_user, templates, release
):
    templates["schoolsoft_auth/login.html"] = (RELEASED / f"login-{release}.html").read_text()
    client.force_login(local_user)
    actions = re.findall(r'action="(.*?)"', client.get("/accounts/connect/").text)
    assert actions == ["/accounts/connect/"] * 2
