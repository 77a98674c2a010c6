import gc
import os
import re
import signal
import ssl
import subprocess
import sys
import threading
import uuid
from contextlib import suppress
from types import SimpleNamespace

import pytest
import trustme
from asgiref.sync import async_to_sync
from django.db import connection, connections
from django.test import Client, TransactionTestCase
from hypothesis import settings as hypothesis_settings

from schoolsoft_auth.testing import OAuth2Sandbox
from schoolsoft_auth.tokens import downloads

from .http.tools import ScriptedServer
from .tools import ROOT, AccountCase, ConnectionCase, clean_environment, log_in

BROWSER_FIXTURES = {"chromium", "demo"}
DATABASE_FIXTURES = {"db", "transactional_db", "live_server"}
uses_database = pytest.StashKey()

hypothesis_settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
hypothesis_settings.load_profile("seeded")

for _name in ("HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "NO_PROXY"):
    os.environ.pop(_name, None)
    os.environ.pop(_name.lower(), None)


def _only_loopback(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] not in (
        "127.0.0.1",
        "localhost",
        "::1",
        None,
    ):
        raise RuntimeError(f"A test tried to reach {arguments[0]}.")


sys.addaudithook(_only_loopback)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a folder's tests that share a browser or a server in one process, to start it once."""
    for item in items:
        item.stash[uses_database] = _declares_database(item)
        if (BROWSER_FIXTURES | {"toolkit"}) & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group(item.path.parent.name))
        if BROWSER_FIXTURES & set(item.fixturenames):
            item.add_marker("browser")


def _declares_database(item):
    is_test_case = issubclass(item.cls or object, TransactionTestCase)
    fixtures = DATABASE_FIXTURES & set(item.fixturenames)
    return bool(is_test_case or fixtures or item.get_closest_marker("django_db"))


def pytest_collection_finish():
    """Exclude the objects loaded so far from garbage collection, since they are never freed."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _passes_alone(request):
    """Fail a test that gets the database only through getfixturevalue().

    pytest-django creates the database only if a selected test declares it, so such a test would
    pass with the others and fail alone.
    """
    yield
    if not request.node.stash[uses_database]:
        assert not DATABASE_FIXTURES & set(request.fixturenames), "Declare the database fixture."


@pytest.fixture(autouse=True)
def _own_cache(settings):
    """Give each test its own key prefix, because clear() would empty a whole Redis database."""
    settings.CACHES = {"default": {**settings.CACHES["default"], "KEY_PREFIX": uuid.uuid4().hex}}


@pytest.fixture(params=["query", "json"])
def dialect(request, schoolsoft):
    schoolsoft.dialect = request.param
    return request.param


@pytest.fixture
def student(schoolsoft, client):
    """The sample student's user, with `client` signed in as them."""
    return schoolsoft.sign_in(client)


@pytest.fixture
def local_user(django_user_model):
    return django_user_model.objects.create_user("local", "local@example.com", "local-password")


@pytest.fixture
def atomic_requests(monkeypatch):
    monkeypatch.setitem(connections.settings["default"], "ATOMIC_REQUESTS", True)
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    if connection.vendor == "sqlite":
        monkeypatch.setitem(connection.settings_dict["OPTIONS"], "transaction_mode", "IMMEDIATE")


@pytest.fixture
def provider(request, settings):
    with OAuth2Sandbox(getattr(request, "param", "loopwise")) as sandbox:
        settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": sandbox.settings}
        yield sandbox


@pytest.fixture(params=["schoolsoft", "oauth2"])
def grant_case(request, schoolsoft, provider, client):
    """Run the test twice: with a user's SchoolSoft account, and with an OAuth 2.0 connection."""
    user = schoolsoft.sign_in(client)
    if request.param == "schoolsoft":
        return AccountCase(schoolsoft, user)
    case = ConnectionCase(provider, user)
    case.reauthorize()
    return case


@pytest.fixture(scope="session")
def chromium():
    # Imported here, so that processes without a browser test do not load Selenium.
    from .chromium import Chromium

    with Chromium() as chromium:
        yield chromium


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """Start the demo as `make demo` does, with no .env. Check that Ctrl-C stops it cleanly."""
    folder = tmp_path_factory.mktemp("demo")
    env = clean_environment() | {
        "PORT": "0",
        "DEMO_DIR": str(folder),
        "ENV_FILE": str(folder / "none"),
    }
    command = [sys.executable, "-m", "demo_project"]
    # Restore the SIGINT handler, because a shell's background jobs and their children ignore it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stdout if "Admin:" in line)
            password, url = re.search(r"password (\S+), at (\S+)/admin/", line).groups()
            yield SimpleNamespace(url=url, admin_password=password)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 0
        finally:
            process.kill()


@pytest.fixture(params=["wsgi", "asgi"])
def get(request, client, async_client):
    """Run the test twice: with `client.get` over WSGI, and with its equivalent over ASGI."""
    async_client.cookies = client.cookies
    return client.get if request.param == "wsgi" else async_to_sync(async_client.get)


@pytest.fixture(params=["sync", "async"])
def method(request):
    """Return a function that gives a client's method, or its async twin."""

    def method(client, name):
        is_sync = request.param == "sync"
        return getattr(client, name) if is_sync else async_to_sync(getattr(client, f"a{name}"))

    return method


@pytest.fixture
def short_pauses(monkeypatch):
    """Make download() wait for milliseconds, not seconds, before it asks a link again."""
    monkeypatch.setattr(downloads, "PAUSES", [pause / 100 for pause in downloads.PAUSES])


@pytest.fixture
def linked(schoolsoft, local_user, client):
    """A local user who has connected SchoolSoft, with `client` signed in through it."""
    (browser := Client()).force_login(local_user)
    fields = {"username": "student", "password": "sandbox", "local_password": "local-password"}
    assert browser.post("/accounts/connect/", fields).status_code == 302
    log_in(client)
    schoolsoft.calls.clear()
    return local_user


@pytest.fixture
def stack():
    """A site in tests/neighbours/ can override this to inject a TLS stack."""


@pytest.fixture(params=["http", "TLS"])
def scripted(request, tmp_path, monkeypatch):
    """Run the test twice: with a ScriptedServer over plain HTTP, and with one over TLS."""
    context = None
    if request.param == "TLS":
        authority = trustme.CA()
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(context)
    with ScriptedServer(context) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        inject = request.getfixturevalue("stack") or suppress
        with inject():
            yield server
        server.shutdown()
