"""Promises that must hold on every HTTP and TLS stack. A site's test module imports them all."""

import logging
import socket
import ssl
import threading
import time
from contextlib import ExitStack, suppress

import pytest
import trustme

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ProtocolError, TimedOut, Unavailable
from schoolsoft_auth.http import adapter, transport
from schoolsoft_auth.testing import SiteSandbox

from ..http.test_own_replies import *  # noqa: F403
from ..http.test_transport import SCHOOLS, get
from ..tools import LESSONS, LUNCH, background, log_in, run_concurrently
from .reporting import tls_and_proxy

needs_tls = pytest.mark.parametrize("server", ["TLS"], indirect=True)


@pytest.fixture
def stack():
    """A site can override this to inject a stack. It runs after the server's TLS is set up."""


@pytest.fixture(params=["http", "TLS", "TLS through a proxy"])
def server(request, settings, tmp_path, monkeypatch, db):
    """A sandbox that the site uses. Over TLS it prefers HTTP/2, which it cannot speak."""
    with ExitStack() as running:
        context = None
        if request.param == "TLS":
            authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            authority.cert_pem.write_to_path(tmp_path / "ca.pem")
            monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
        elif request.param != "http":
            context = running.enter_context(tls_and_proxy(tmp_path, monkeypatch))
        if context:
            context.set_alpn_protocols(["h2", "http/1.1"])
        sandbox = running.enter_context(SiteSandbox(tls=context))
        settings.SCHOOLSOFT_BASE_URL = sandbox.url
        if inject := request.getfixturevalue("stack"):
            running.enter_context(inject())
        yield sandbox


def test_sign_in_refresh_and_cookies_work(server, client, caplog):
    assert log_in(client).status_code == 302
    assert server.calls[0].query["password"] == "sandbox"
    assert client.get("/lessons/").status_code == 200
    server.expire_tokens(), server.expire_cookies()
    assert [client.get(url).status_code for url in ("/lunch/", "/alessons/")] == [200, 200]
    assert server.steps().count("refresh") == 1
    assert "not supported" not in caplog.text


def test_a_connection_is_reused_and_a_second_one_works(server, monkeypatch):
    assert get(server).ok and get(server).ok
    monkeypatch.setattr(adapter, "MAX_IDLE", 0)
    assert get(server).ok
    first, second, third = (call.connection for call in server.calls)
    assert first == second != third


def test_each_thread_sends_its_own_query(server):
    """Hook: overriding urllib3-future's `putrequest()`.

    Used in `http/adapter` to put the hidden query back.
    """

    def send(number):
        for _ in range(3):
            request = transport.prepare("GET", server.url + SCHOOLS, params={"n": number})
            assert transport.send(request, timeout=60, credentials={"N": str(number)}).ok

    assert run_concurrently(6, send) == [None] * 6
    assert [call.query == {"n": call.headers["N"]} for call in server.calls] == [True] * 18


@pytest.mark.parametrize("fault", ["drip", "drip_headers"])
def test_the_deadline_ends_a_slow_reply_and_no_other_call(server, fault):
    assert get(server).ok
    server.fail("schools", fault)
    other = transport.prepare("GET", f"{server.url}/sandbox/{LUNCH}")
    with background() as begin:
        with server.hold("data") as wait_for_call:
            waiting = begin(lambda: transport.send(other, timeout=60))
            wait_for_call()
            # Each byte arrives well within the timeout, but the whole reply takes 100 seconds.
            with pytest.raises(TimedOut):
                get(server, timeout=0.3)
        assert waiting.result().status_code == 401


def test_a_body_is_limited_unless_it_is_streamed(server):
    api, body = client_for(server.sign_in()).api, bytes(2**20 + 1)
    server.fail(how=200, body=body)
    with pytest.raises(ProtocolError, match="larger than 1 MB"):
        get(server)
    with api.get(LUNCH, stream=True) as response:
        assert b"".join(response.iter_content(2**16)) == body


def test_a_broken_reply_is_an_outage_and_urllib3_logs_nothing(server, caplog):
    caplog.set_level(logging.DEBUG, "urllib3")
    for fault in ("cut", "cut_body", "bad_headers"):
        server.fail(how=fault, times=1)
        with suppress(Unavailable):
            assert transport.is_outage(get(server))
    assert [each.name for each in caplog.records if each.name.startswith("urllib3")] == []


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize("server", ["http"], indirect=True)
def test_a_non_ascii_location_keeps_its_bytes(server, encoding):
    location = "/files/sandbox/läxa.pdf".encode(encoding).decode("latin-1")
    server.answer(LESSONS, b"", status=303, headers={"Location": location})
    response = client_for(server.sign_in()).web.get(LESSONS)
    letter = {"utf-8": "%C3%A4", "latin-1": "%E4"}[encoding]
    assert response.headers["Location"] == f"/files/sandbox/l{letter}xa.pdf"


@needs_tls
def test_certificates_are_verified(server, tmp_path):
    assert get(server).ok
    trustme.CA().cert_pem.write_to_path(other := str(tmp_path / "other.pem"))
    with pytest.raises(Unavailable, match="TLS"):
        get(server, verify=other)
    server.url = server.url.replace("127.0.0.1", "localhost")
    with pytest.raises(Unavailable, match="TLS"):
        get(server)
    assert len(server.calls) == 1


@needs_tls
def test_a_stalled_handshake_holds_up_no_other(server):
    """Hook: `urllib3.util.ssl_.SSLContext`.

    Used in `http/adapter` to share only the standard library's TLS context.
    """
    with socket.create_server(("127.0.0.1", 0)) as silent, background() as begin:
        silent.settimeout(30)
        request = transport.prepare("GET", f"https://127.0.0.1:{silent.getsockname()[1]}/")
        stalled = begin(lambda: transport.send(request, timeout=60))
        with silent.accept()[0] as caller:
            assert caller.recv(1)  # The handshake has begun.
            assert begin(lambda: get(server)).result(30).ok
            assert not stalled.done()
        assert isinstance(stalled.exception(), Unavailable)


@needs_tls
def test_the_deadline_ends_a_slow_handshake(server):
    sent_all = threading.Event()

    def answer_slowly(listener):
        with listener.accept()[0] as caller, suppress(OSError):
            caller.sendall(b"\x16\x03\x03\x10\x00")  # A handshake record of 4,096 bytes follows.
            for _ in range(600):
                time.sleep(0.05)
                caller.sendall(b"\0")
            sent_all.set()

    with socket.create_server(("127.0.0.1", 0)) as slow:
        threading.Thread(target=answer_slowly, args=[slow], daemon=True).start()
        request = transport.prepare("GET", f"https://127.0.0.1:{slow.getsockname()[1]}/")
        with pytest.raises(TimedOut):
            transport.send(request, timeout=0.5)
    assert not sent_all.is_set()
