"""Install the package as a user would, follow the README to the letter, and sign in."""

import re
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from contextlib import ExitStack
from pathlib import Path

import requests

ROOT = Path(__file__).resolve().parent.parent
WANTED = [
    "py.typed",
    "api/openapi.json",
    "locale/sv/LC_MESSAGES/django.mo",
    "migrations/0001_initial.py",
    "oauth2/migrations/0001_initial.py",
    "static/schoolsoft_auth/behaviour.css",
    "static/schoolsoft_auth/pages.css",
    "static/schoolsoft_auth/pages.js",
    "templates/schoolsoft_auth/admin/list.html",
    "templates/schoolsoft_auth/login.html",
    "testing/signin.html",
]


def code_in(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)


def build(folder):
    subprocess.run(
        [sys.executable, "-m", "build", "-o", folder, ROOT], check=True, stdout=subprocess.DEVNULL
    )
    wheel = next(folder.glob("*.whl"))
    with zipfile.ZipFile(wheel) as zipped, tarfile.open(next(folder.glob("*.tar.gz"))) as sdist:
        for names in (zipped.namelist(), [name.partition("/")[2] for name in sdist.getnames()]):
            assert {f"schoolsoft_auth/{name}" for name in WANTED} <= set(names)
            assert not [name for name in names if re.match("tests|demo|bench|manage", name)]
    return wheel


def serve(running, command, port, **options):
    running.callback(running.enter_context(subprocess.Popen(command, **options)).terminate)
    for _ in range(300):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.1)
    raise TimeoutError(command)


def adopt(folder, source):
    python, site = folder / "venv/bin/python", folder / "mysite"
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", source], check=True)
    subprocess.run(
        [folder / "venv/bin/django-admin", "startproject", "mysite"], cwd=folder, check=True
    )
    for name, lines in zip(["settings.py", "urls.py"], code_in("README.md"), strict=True):
        with (site / "mysite" / name).open("a") as file:
            file.write(lines)
    [test] = [code for code in code_in("docs/how-to/testing.md") if "class WeekTests" in code]
    (site / "tests.py").write_text(test)
    manage = [python, "manage.py"]
    for command in (["check", "--fail-level=WARNING"], ["migrate", "-v0"], ["test"]):
        subprocess.run([*manage, *command], cwd=site, check=True)

    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    with ExitStack() as running, requests.Session() as browser:
        serve(running, [*manage, "schoolsoft_sandbox"], 8765, cwd=site)
        serve(running, [*manage, "runserver", "--noreload", str(port)], port, cwd=site)
        page = browser.get(f"http://127.0.0.1:{port}/week/", headers={"Accept": "text/html"})
        fields = dict(re.findall(r'type="hidden" name="(\w+)" value="(.*?)"', page.text))
        week = browser.post(page.url, fields | {"username": "student", "password": "sandbox"})
        assert len(week.json()["lessons"]) == 10
    print(f"Signed in after installing {source}", flush=True)


with tempfile.TemporaryDirectory() as scratch:
    for number, source in enumerate([build(Path(scratch)), f"git+{ROOT.as_uri()}"]):
        adopt(Path(scratch, str(number)), source)
