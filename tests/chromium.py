import os
from contextlib import contextmanager

from selenium import webdriver
from selenium.common.exceptions import WebDriverException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from .tools import require_program

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


class Chromium(webdriver.Chrome):
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = require_program("chromium")
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        for flag in FLAGS + ["--no-sandbox"] * is_root:
            options.add_argument(flag)
        options.add_experimental_option("prefs", {"intl.accept_languages": "en"})
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        super().__init__(options, webdriver.ChromeService(require_program("chromedriver")))

    def reset(self, *, javascript=True):
        self.get("about:blank")
        self.execute_cdp_cmd("Network.clearBrowserCookies", {})
        self.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": not javascript})
        self.emulate(1280, "light")
        self.get_log("browser")  # Reading the log empties it.

    def emulate(self, width, scheme):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def set_language(self, language):
        self.execute_cdp_cmd(
            "Network.setCookie",
            {"name": "django_language", "value": language, "url": self.current_url},
        )

    @contextmanager
    def wait_for_navigation(self):
        """Wait, after the block, for the next page."""
        page = self.one("html")
        yield
        is_loaded = "return document.readyState == 'complete'"
        self.until(lambda: self.one("html") != page and self.execute_script(is_loaded))

    def follow(self, selector):
        with self.wait_for_navigation():
            self.one(selector).click()

    def until(self, condition, message=""):
        return WebDriverWait(self, 20, 0.02, [WebDriverException]).until(
            lambda _: condition(), message
        )

    def one(self, selector):
        return self.find_element(By.CSS_SELECTOR, selector)

    def fill(self, **fields):
        for name, text in fields.items():
            self.one(f"[name={name}]").clear()
            self.one(f"[name={name}]").send_keys(text)

    def press(self, text):
        label = f'[starts-with(normalize-space(), "{text}") or @value="{text}"]'
        self.find_element(By.XPATH, f"//*[self::a or self::button or self::input]{label}").click()

    def sees(self, text):
        return self.until(lambda: text in self.one("body").text, f"{text!r} never appeared")


def copy_session(browser, client):
    """Sign the browser in as the user of a test client."""
    browser.add_cookie({"name": "sessionid", "value": client.cookies["sessionid"].value})
