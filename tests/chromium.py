import os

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

    def start_afresh(self, *, javascript=True):
        self.get("about:blank")
        self.execute_cdp_cmd("Network.clearBrowserCookies", {})
        self.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": not javascript})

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
        wait = WebDriverWait(self, 20, 0.05, [WebDriverException])
        return wait.until(lambda _: text in self.one("body").text, f"{text!r} never appeared")
