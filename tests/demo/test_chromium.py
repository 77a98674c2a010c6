"""The demo in a real browser, under its strict Content-Security-Policy."""

import pytest
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from .tools import violations

pytestmark = pytest.mark.once


@pytest.fixture
def browser(chromium, demo, request):
    chromium.reset(javascript=getattr(request, "param", True))
    chromium.get(demo.url)
    yield chromium
    log = [entry["message"] for entry in chromium.get_log("browser")]
    assert [message for message in log if "Security Policy" in message] == []


without_javascript = pytest.mark.parametrize("browser", [False], indirect=True)


def sign_in(browser, username="student", password="sandbox"):
    browser.fill(username=username, password=password + Keys.ENTER)


@without_javascript
def test_password_sign_in(browser):
    assert browser.sees("This demo talks to a sandbox")
    assert browser.one("[name=password]").accessible_name == "Password"
    sign_in(browser, password="wrong")
    assert browser.sees("Wrong username or password")
    sign_in(browser)
    assert all(browser.sees(text) for text in ("Matematik", "Fiskgratäng", "in 14 minutes"))
    browser.press("Sign out")
    assert browser.sees("You are signed out")


def test_browser_sign_in_after_a_cancel_and_a_typo(browser):
    browser.press("Continue on SchoolSoft")
    assert browser.sees("stands in for")
    browser.press("Cancel")
    assert browser.sees("was cancelled")
    browser.press("Try again")
    assert browser.sees("Continue on")
    browser.press("Continue on SchoolSoft")
    assert browser.sees("stands in for")
    sign_in(browser, password="wrong")
    assert browser.sees("Wrong username or password")
    sign_in(browser)
    assert browser.sees("Sample Student")


@without_javascript
def test_school_search_by_keyboard(browser):
    browser.press("Find your school")
    assert browser.sees("Sandbox School")
    browser.one("#q").send_keys("goteborg", Keys.ENTER)
    WebDriverWait(browser, 20).until(lambda _: "q=goteborg" in browser.current_url)
    assert browser.sees("Göteborg")
    browser.one("#q").send_keys(Keys.TAB, Keys.TAB, Keys.ENTER)
    assert browser.sees("Sign in with SchoolSoft")
    assert browser.one("[name=school]").get_attribute("value") == "sandbox:2"
    sign_in(browser, "sibling")
    assert browser.sees("Sample Sibling")


def test_a_guardian_switches_child(browser):
    browser.one("[value=guardian]").click()
    assert not browser.one("[name=password]").is_displayed()
    browser.one("[value=guardian]").send_keys(Keys.ENTER)
    assert browser.sees("stands in for")
    sign_in(browser, "guardian")
    assert browser.sees("Sample Guardian")
    first = browser.one(".week").text
    browser.press("Sample Sibling")
    WebDriverWait(browser, 20).until(lambda _: "child=1002" in browser.current_url)
    assert "Sibling" in browser.one("[aria-current]").text
    assert browser.one(".week").text != first


@pytest.mark.parametrize(
    ("language", "width", "scheme"), [("en", 1280, "light"), ("sv", 360, "dark")]
)
def test_a_guardians_week_is_accessible_and_fits(browser, language, width, scheme):
    browser.one("[value=guardian]").click()
    browser.one("[value=guardian]").send_keys(Keys.ENTER)
    assert browser.sees("stands in for")
    sign_in(browser, "guardian")
    assert browser.sees("Sample news")
    browser.set_language(language)
    browser.emulate(width, scheme)
    browser.refresh()
    assert violations(browser) == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width


def test_connecting_another_system(browser):
    sign_in(browser)
    for shown, button in [
        ("Week", "Loopwise"),
        ("Loopwise is not connected", "Connect"),
        ("Let the site", "Allow"),
    ]:
        assert browser.sees(shown)
        browser.press(button)
    assert browser.sees("Sample User")


def test_the_admin_can_refresh_a_token(browser, demo):
    sign_in(browser)
    assert browser.sees("Week")
    browser.get(f"{demo.url}/admin/schoolsoft_auth/schoolsoftaccount/?q=student-1001")
    sign_in(browser, "admin", demo.admin_password)
    assert browser.sees("in 14 minutes")
    browser.one(".action-select").click()
    Select(browser.one("[name=action]")).select_by_visible_text("Refresh now")
    browser.one("[name=index]").click()
    assert browser.sees("Refreshed 1 token")


@pytest.mark.parametrize(
    "way", [["Sign out"], ["Your account", "Disconnect", "Disconnect"]], ids=len
)
def test_back_after_signing_out_shows_no_timetable(browser, way):
    sign_in(browser)
    assert browser.sees("Matematik")
    for label in way:
        with browser.wait_for_navigation():
            browser.press(label)
    assert browser.one("h1").text in ("You are signed out", "SchoolSoft is disconnected")
    for _ in way:
        with browser.wait_for_navigation():
            browser.back()
        assert "Sample Student" not in browser.one("body").text
    assert browser.sees("Forgot it?")


def test_a_stale_login_tab_offers_to_continue_as_the_signed_in_user(browser, demo):
    stale = browser.current_window_handle
    browser.switch_to.new_window("tab")
    browser.get(demo.url)
    sign_in(browser)
    assert browser.sees("Matematik")
    browser.close()
    browser.switch_to.window(stale)
    sign_in(browser, "sibling")
    assert browser.sees("You are signed in as Sample Student")
    browser.press("Continue")
    assert browser.sees("Matematik")


def test_the_password_can_be_shown_and_a_button_recovers_after_back(browser):
    assert browser.switch_to.active_element.get_attribute("name") == "username"
    for label, input_type in [("Show password", "text"), ("Hide password", "password")]:
        browser.press(label)
        assert browser.one("[name=password]").get_attribute("type") == input_type
    for _ in range(2):
        browser.press("Continue on SchoolSoft")
        assert browser.sees("stands in for")
        browser.back()
        assert browser.sees("Continue on SchoolSoft")


@without_javascript
def test_without_the_script_there_is_no_dead_button_and_the_search_keeps_the_role(browser):
    assert not browser.one(".reveal").is_displayed()
    browser.one("[value=guardian]").click()
    [link] = [a for a in browser.find_elements("css selector", ".search") if a.is_displayed()]
    link.click()
    assert browser.sees("Sandbox School")
    browser.press("Sandbox School")
    assert browser.sees("I am a")
    assert browser.one("[value=guardian]").is_selected()
