"""A family's use of the demo, in a real browser, on a phone and in Swedish."""

import pytest
from selenium.webdriver.common.keys import Keys

from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import ago
from .tools import FOLDER, save_screenshots, violations

WIDTH = 360


@pytest.fixture
def phone(chromium, live_server, schoolsoft, demo_pages, settings):
    settings.MIDDLEWARE = ["demo_project.security.content_security_policy", *settings.MIDDLEWARE]
    chromium.reset()
    chromium.emulate(WIDTH, "light")
    chromium.get(live_server.url)
    chromium.set_language("sv")
    chromium.refresh()
    yield chromium
    chromium.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "default"})


def sign_in(phone, role):
    if role == "guardian":
        phone.one("[value=guardian]").click()
        phone.one("[value=guardian]").send_keys(Keys.ENTER)
        assert phone.sees("stands in for SchoolSoft's own page. Sign in as guardian.")
    with phone.wait_for_navigation():
        phone.fill(username=role, password="sandbox" + Keys.ENTER)


def read(phone, name, *texts):
    """Check that the page has these texts, is accessible, and fits the screen."""
    assert all(phone.sees(text) for text in texts)
    assert violations(phone) == []
    assert phone.execute_script("return document.documentElement.scrollWidth") <= WIDTH
    if FOLDER:
        save_screenshots(phone, f"demo-{name}-sv")
        phone.emulate(WIDTH, "light")


def save(phone, folder, name):
    """Press the link to an attachment, and check that the browser saves it under that name."""
    behaviour = {"behavior": "allow", "downloadPath": str(folder)}
    phone.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
    phone.press(name)
    file = folder / name
    phone.until(lambda: file.exists() and file.read_bytes() == b"A sample attachment.\n", name)


@pytest.mark.parametrize("role", ["student", "guardian"])
def test_the_week_a_news_item_and_its_file_outlast_the_token(phone, schoolsoft, tmp_path, role):
    sign_in(phone, role)
    read(phone, f"week-{role}", "Vecka", "Måndag", "Matematik", "Fiskgratäng", "12 jan 2026")
    phone.follow(".posts a")
    read(phone, f"news-{role}", "closed on Friday.\n• Matsäck\n• Hat & gloves", "Bilagor")
    save(phone, tmp_path / "fresh", "Utflykt åk 5.pdf")
    assert "refresh" not in schoolsoft.steps()

    # The site learns of the first expiry from a 401, and of the second from its own clock.
    schoolsoft.expire_tokens()
    save(phone, tmp_path / "refused", "Utflykt åk 5.pdf")
    schoolsoft.expire_tokens()
    SchoolSoftAccount.objects.update(expires_at=ago(hours=1))
    save(phone, tmp_path / "expired", "Utflykt åk 5.pdf")
    assert schoolsoft.steps().count("refresh") == 2

    schoolsoft.expire_tokens()
    schoolsoft.expire_cookies()
    phone.follow(".back a")
    assert all(phone.sees(text) for text in ("Matematik", "Fiskgratäng", "Sample news"))


def test_a_guardian_reads_a_message_and_saves_its_file(phone, tmp_path):
    sign_in(phone, "guardian")
    phone.follow(".top a")
    read(phone, "inbox", "Meddelanden", "Sandbox School", "Sandlådeskolan Göteborg")
    phone.follow("[href^='/messages/2/']")
    read(phone, "message", "We are back at three & go home.")
    save(phone, tmp_path, "Packlista.pdf")
