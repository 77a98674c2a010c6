"""SchoolSoft changes one thing, and a site follows docs/how-to/changes.md.

A proxy before the sandbox makes each change. A change is a function of the request and of
`forward`, which asks the sandbox. It returns a Reply.
"""

import getpass
import inspect
import json
import logging
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from typing import NamedTuple

import pytest
from django.contrib.auth import get_user
from django.test import Client

from schoolsoft_auth import health
from schoolsoft_auth.protocol import AuthV2

from ..tools import log_in, run, who

pytestmark = pytest.mark.django_db(transaction=True)


class Reply(NamedTuple):
    status: int
    body: bytes
    headers: tuple = (("Content-Type", "application/json"),)

    def json(self):
        return json.loads(self.body)

    def with_json(self, data):
        return self._replace(body=json.dumps(data).encode())


def refusal(status, **fields):
    return Reply(status, json.dumps(fields).encode())


class Proxy(BaseHTTPRequestHandler):
    """Each side sees only its own address in headers such as `redirecturl` and `Location`."""

    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        reply = self.server.change(self, self.forward)
        self.send_response_only(reply.status)
        for name, value in reply.headers:
            if name.lower() not in ("content-length", "connection"):
                self.send_header(name, value.replace(self.server.behind, self.server.host))
        self.send_header("Content-Length", str(len(reply.body)))
        self.end_headers()
        self.wfile.write(reply.body)

    def do_POST(self):
        self.do_GET()

    def forward(self, path=None):
        host, behind = self.server.host, self.server.behind
        headers = {name: value.replace(host, behind) for name, value in self.headers.items()}
        with closing(HTTPConnection(behind, timeout=10)) as sandbox:
            sandbox.request(self.command, path or self.path, self.body, headers)
            response = sandbox.getresponse()
            return Reply(response.status, response.read(), tuple(response.getheaders()))


@pytest.fixture
def proxy(schoolsoft, settings):
    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        server.host = f"127.0.0.1:{server.server_port}"
        server.behind = schoolsoft.url.removeprefix("http://")
        server.change = lambda request, forward: forward()
        settings.SCHOOLSOFT_BASE_URL = f"http://{server.host}"
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def doctor(*arguments):
    return run("schoolsoft_doctor", "--school", "sandbox", *arguments)


def pages_work(browser):
    """Try one page that uses the token, and one that uses the cookies."""
    return [browser.get(url).status_code for url in ("/lunch/", "/lessons/")] == [200, 200]


@pytest.fixture
def live_through(proxy, schoolsoft, settings, client, caplog, monkeypatch):
    """Sign a student in. Return a function that makes a change, reads its cause and cures it."""
    monkeypatch.setattr(getpass, "getpass", lambda prompt: "sandbox")
    schoolsoft.add("newcomer")
    log_in(client)
    assert pages_work(client)
    student = get_user(client)

    def live_through(change, cure, *cause):
        proxy.change = change
        schoolsoft.expire_token(student)
        client.get("/lunch/")  # This tries a refresh.
        assert who(client) == student.username
        assert log_in(Client(), "newcomer").status_code == 200  # The form comes back.

        first_warning = next(
            message
            for logger, level, message in caplog.record_tuples
            if logger.startswith("schoolsoft_auth") and level >= logging.WARNING
        )
        new_is_well, of_new = doctor("--username", "newcomer")
        stored_is_well, of_stored = doctor("--user", student.username)
        assert not new_is_well and not stored_is_well
        for words in cause:
            assert words in first_warning
            assert words in of_new
            assert words in of_stored

        assert len(inspect.getsourcelines(cure)[0]) + 2 <= 10  # With the import and the setting.
        settings.SCHOOLSOFT_PROTOCOL = f"{__name__}.{cure.__name__}"

        schoolsoft.expire_token(student)
        schoolsoft.expire_cookies()
        assert pages_work(client)
        assert log_in(newcomer := Client(), "newcomer").status_code == 302
        assert pages_work(newcomer)
        assert not health.problems()
        for arguments in (["--username", "newcomer"], ["--user", student.username]):
            is_well, output = doctor(*arguments)
            assert is_well, output

    return live_through


class NewClientId(AuthV2):
    client_ids = {"student": "eApp2"}


def test_a_new_client_id_is_named_and_cured_with_nobody_signed_out(live_through):
    def change(request, forward):
        # This refusal leaves the refresh token unspent. Nobody knows whether SchoolSoft's does.
        if "=eApp" in request.path and "=eApp2" not in request.path:
            return refusal(400, userMessage="Ingen klient")
        return forward(request.path.replace("=eApp2", "=eApp"))

    live_through(change, NewClientId, "It refuses this client id")


class NewHeader(AuthV2):
    headers = {"X-App-Version": "9"}


def test_a_required_header_is_named_and_cured_with_nobody_signed_out(live_through):
    def change(request, forward):
        if request.headers["X-App-Version"] != "9":
            return refusal(400, error="missing header X-App-Version")
        return forward()

    live_through(change, NewHeader, "It says: “missing header X-App-Version”")


class NewUserAgent(AuthV2):
    headers = {"User-Agent": "SampleApp/2"}


def test_a_refused_user_agent_is_named_and_cured_with_nobody_signed_out(live_through):
    def change(request, forward):
        if request.headers["User-Agent"] != "SampleApp/2":
            return refusal(403, error="unsupported User-Agent")
        return forward()

    live_through(change, NewUserAgent, "It says: “unsupported User-Agent”")


class NewPath(AuthV2):
    def edit_request(self, step, request):
        if step in ("token", "refresh"):
            request.path = "rest-api/v2/token"


def test_a_moved_path_is_named_and_cured_with_nobody_signed_out(live_through):
    def change(request, forward):
        if "/login/token" in request.path:
            return Reply(404, b"<h1>Not found</h1>", (("Content-Type", "text/html"),))
        return forward(request.path.replace("/v2/token", "/login/token"))

    live_through(change, NewPath, "POST /sandbox/rest-api/login/token answered 404")


class NewTokenField(AuthV2):
    def edit_reply(self, step, body):
        if step in ("token", "refresh"):
            body["access_token"] = body["accessToken"]
        return body


def test_a_renamed_token_field_is_named_and_cured_with_nobody_signed_out(live_through):
    def change(request, forward):
        reply = forward()
        if "/login/token" not in request.path or reply.status != 200:
            return reply
        data = reply.json()
        data["accessToken"] = data.pop("access_token")
        return reply.with_json(data)

    live_through(change, NewTokenField, "accessToken", "no usable access token")


class NewIdentityField(AuthV2):
    def edit_reply(self, step, body):
        if step == "identity" and "user" in body:  # A guardian's identity has no "user".
            body["user"]["id"] = body["user"]["personId"]
        return body


def test_a_renamed_identity_field_is_named_and_cured_with_nobody_signed_out(live_through):
    def change(request, forward):
        reply = forward()
        if not request.path.endswith("/rest-api/session") or reply.status != 200:
            return reply
        data = reply.json()
        data["user"]["personId"] = data["user"].pop("id")
        return reply.with_json(data)

    live_through(change, NewIdentityField, "personId", "no usable user id")
