"""A scenario with successes, outages and crashes, which each tracing or error tool records.

A tool's test module imports the test, and gives it a `tool` fixture with `job()`, a context
manager that reports what its block raises, and `recorded()`, which returns all as text.
"""

import base64
import getpass
import logging
import select
import socket
import socketserver
import ssl
import threading
from contextlib import ExitStack, contextmanager, suppress
from http.cookies import SimpleCookie
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest
import trustme
from asgiref.sync import async_to_sync
from django.contrib.auth.models import User
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.test import RequestFactory

from schoolsoft_auth import signals
from schoolsoft_auth.backends import SchoolSoftBackend
from schoolsoft_auth.client import client_for
from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.testing import OAuth2Sandbox, SiteSandbox
from schoolsoft_auth.testing.provider import CLIENT_ID, CLIENT_SECRET

from ..tools import LESSONS, before_statement

# The passwords are split in two, because the tools record source lines.
PASSWORD, LOCAL_PASSWORD = "planted" + "Password", "planted" + "Local"
STUDENT = {"username": "student", "password": PASSWORD}
SIBLING = {"username": "sibling", "password": PASSWORD, "local_password": LOCAL_PASSWORD}
CSRF = "a" * 32


class Backend(SchoolSoftBackend):
    crashes = False

    def update_user(self, user, identity):
        # Some tools add the running frames to a logged error.
        logging.getLogger(__name__).error("The roster is slow.", stack_info=True)
        if self.crashes:
            crash()


def crash(**kwargs):
    raise ZeroDivisionError


class Browser:
    """A client that calls the real WSGI handler, because that is what the tools instrument."""

    def __init__(self):
        self.cookies = SimpleCookie()

    def send(self, request, csrf=CSRF):
        self.cookies["csrftoken"] = csrf
        cookie = "; ".join(f"{name}={morsel.value}" for name, morsel in self.cookies.items())
        started = []
        environ = request.environ | {"HTTP_COOKIE": cookie, "HTTP_X_CSRFTOKEN": CSRF}
        body = get_wsgi_application()(environ, lambda *a: started.extend(a))
        list(body), body.close()
        for name, value in started[1]:
            if name == "Set-Cookie":
                self.cookies.load(value)
        self.location = dict(started[1]).get("Location")
        return int(started[0][:3])

    def get(self, url):
        return self.send(RequestFactory().get(url))

    def post(self, url, fields=(), **options):
        if url.startswith("/api/"):
            request = RequestFactory().post(url, fields, "application/json")
        else:
            form = "application/x-www-form-urlencoded"
            request = RequestFactory().post(url, urlencode(fields), form)
        del fields  # The tool captures this frame's variables, and they must hold no password.
        return self.send(request, **options)


class Tunnel(socketserver.StreamRequestHandler):
    def handle(self):
        port = int(self.rfile.readline().split()[1].rpartition(b":")[2])
        while self.rfile.readline().strip():
            pass
        self.server.used = True
        with socket.create_connection(("127.0.0.1", port)) as far, suppress(OSError):
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {far: self.connection, self.connection: far}
            while data := (source := select.select(list(other), [], [])[0][0]).recv(65536):
                other[source].sendall(data)


@contextmanager
def tls_and_proxy(tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as proxy:
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("HTTPS_PROXY", f"http://127.0.0.1:{proxy.server_address[1]}")
        yield context
        proxy.shutdown()
    assert proxy.used


@pytest.fixture(params=["plain", "over TLS through a proxy"])
def servers(request, settings, tmp_path, monkeypatch, transactional_db):
    with ExitStack() as running:
        is_plain = request.param == "plain"
        tls = None if is_plain else running.enter_context(tls_and_proxy(tmp_path, monkeypatch))
        school = running.enter_context(SiteSandbox(tls=tls))
        provider = running.enter_context(OAuth2Sandbox("scholarpack", tls=tls))
        school.student.password = school.sibling.password = PASSWORD
        settings.SCHOOLSOFT_BASE_URL = school.url
        settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": provider.settings}
        settings.AUTHENTICATION_BACKENDS = [
            settings.AUTHENTICATION_BACKENDS[0],
            f"{__name__}.Backend",
        ]
        monkeypatch.setattr(getpass, "getpass", lambda prompt: PASSWORD)
        signals.account_connected.connect(crash)
        running.callback(signals.account_connected.disconnect, crash)
        yield school, provider


def follow_callback(browser, server):
    """Follow the callback. Its code is not counted as a secret, as the app cannot hide a URL."""
    back = server.approve(browser.location)
    server.secrets.discard(parse_qs(urlsplit(back).query)["code"][0])
    return browser.get(back)


def use_the_views(school, provider, monkeypatch):
    pupil, parent = Browser(), Browser()
    User.objects.create_user("local", password=LOCAL_PASSWORD)
    parent.post("/stock/", {"username": "local", "password": LOCAL_PASSWORD})
    for crashes in (True, False):
        monkeypatch.setattr(Backend, "crashes", crashes)
        pupil.post("/accounts/start/")
        statuses = [
            follow_callback(pupil, school),
            pupil.post("/accounts/login/", STUDENT),
            pupil.post("/api/login", STUDENT),
            parent.post("/accounts/connect/", SIBLING, csrf="b" * 32),
            parent.post("/accounts/connect/", SIBLING),
        ]
        assert statuses == ([500, 500, 503, 403, 500] if crashes else [302, 302, 200, 403, 302])
    with before_statement("SELECT", crash):  # This crashes before the view's decorators run.
        assert parent.post("/accounts/connect/", SIBLING) == 500
    pupil.post("/connections/sample/connect/")
    assert follow_callback(pupil, provider) == 302
    school.expire_tokens(), school.expire_cookies()
    assert [pupil.get(url) for url in ("/lessons/", "/alessons/")] == [200, 200]
    school.fail("token", times=1)
    assert Browser().post("/accounts/login/", STUDENT) == 200


def run_the_jobs(school, provider, tool):
    user = User.objects.get(username="sandbox-student-1001")
    ours, theirs = client_for(user), connection_for(user, "sample")
    calls = [
        ours.refresh,
        async_to_sync(ours.arefresh),
        lambda: ours.web.get(LESSONS),
        lambda: async_to_sync(ours.web.aget)(LESSONS),
        theirs.refresh,
        lambda: call_command("schoolsoft_refresh", older_than=0, rate=1000, workers=2),
    ]
    for fault in (503, "cut", "html"):
        for server in (school, provider):
            server.fail(how=fault)
        for call in calls:
            with tool.job():
                call()
        school.recover(), provider.recover()
    with tool.job():
        call_command("schoolsoft_doctor", username="student")
    # The database fails just as the new tokens are written.
    for call in (ours.refresh, theirs.refresh):
        with tool.job(), before_statement("UPDATE", crash, 2):
            call()
    provider.fail("revoke")
    with tool.job():
        theirs.revoke()


def test_the_tool_sees_our_calls_and_no_secret(servers, tool, monkeypatch):
    use_the_views(*servers, monkeypatch)
    run_the_jobs(*servers, tool)
    text = tool.recorded()
    for words in ("ZeroDivisionError", "store.py", "RevocationFailed", *tool.also_records):
        assert words in text, words
    basic = base64.b64encode(f"{CLIENT_ID}:{CLIENT_SECRET}".encode()).decode()
    secrets = {PASSWORD, LOCAL_PASSWORD, CLIENT_SECRET, basic}.union(*(s.secrets for s in servers))
    places = [text.find(secret[-20:]) for secret in secrets]
    leaks = [text[at - 300 : at + 30] for at in places if at >= 0]
    assert not leaks, leaks[:3]


CALLS = [
    "/sandbox/rest-api/login/student/password",
    "/sandbox/rest-api/login/token",
    "/oauth2/token/",
]
