import base64
import itertools
import os
from importlib.resources import files
from pathlib import Path

from django.utils.html import strip_tags

FOLDER = os.environ.get("SCREENSHOTS")


def shown(client, url="/"):
    response = client.get(url)
    assert response.status_code == 200
    return " ".join(strip_tags(response.text).split())


def save_screenshots(browser, name):
    for width, scheme in itertools.product([360, 1280], ["light", "dark"]):
        browser.emulate(width, scheme)
        height = browser.execute_script("return document.documentElement.scrollHeight")
        clip = {"x": 0, "y": 0, "width": width, "height": height, "scale": 1}
        shot = browser.execute_cdp_cmd(
            "Page.captureScreenshot", {"clip": clip, "captureBeyondViewport": True}
        )
        Path(FOLDER, f"{name}-{width}-{scheme}.png").write_bytes(base64.b64decode(shot["data"]))


def violations(browser, scope="document"):
    if not browser.execute_script("return !!window.axe"):
        browser.execute_script(
            (files("selenium_axe_python") / "axe-core/axe.min.js").read_text("utf-8")
        )
    found = browser.execute_script(f"return (await axe.run({scope})).violations")
    return [(each["id"], [node["html"] for node in each["nodes"]]) for each in found]
