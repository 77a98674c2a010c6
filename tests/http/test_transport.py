import gzip
import os
import socket
import ssl
import threading
import time
import tracemalloc
from contextlib import suppress

import pytest
import trustme
import urllib3

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ProtocolError, Unavailable
from schoolsoft_auth.http import adapter, transport
from schoolsoft_auth.testing import Sandbox
from schoolsoft_auth.tokens.request import DataRequest

from ..tools import LUNCH

SCHOOLS = "/internal/rest-api/login/schoollist"


def get(sandbox, **options):
    request = transport.prepare("GET", sandbox.url + SCHOOLS)
    return transport.send(request, **{"timeout": 10, **options})


@pytest.fixture
def over_tls(tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    with Sandbox(tls=context) as sandbox:
        yield sandbox


@pytest.mark.parametrize("fault", ["drip", "drip_headers"])
def test_a_slowly_sent_reply_times_out_at_the_deadline(schoolsoft, over_tls, fault):
    # Each byte arrives well within the timeout, but the whole reply would take 100 seconds.
    for sandbox in (schoolsoft, over_tls):
        sandbox.fail(how=fault, times=1)
        with pytest.raises(Unavailable, match="timed out"):
            get(sandbox, timeout=0.3)
        assert get(sandbox).status_code == 200


def test_nothing_is_sent_once_the_deadline_has_passed(schoolsoft, monkeypatch):
    look_up = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda *a: time.sleep(0.3) or look_up(*a))
    with pytest.raises(Unavailable):
        get(schoolsoft, timeout=0.2)
    get(schoolsoft)
    assert len(schoolsoft.calls) == 1


def test_a_sign_in_reply_over_one_megabyte_is_refused(schoolsoft):
    schoolsoft.fail(how=200, body=bytes(2**20), times=1)
    assert len(get(schoolsoft).content) == 2**20
    schoolsoft.fail(how=200, body=bytes(2**20 + 1))
    with pytest.raises(ProtocolError, match="larger than 1 MB"):
        get(schoolsoft)


def test_a_data_reply_over_fifty_megabytes_must_be_streamed(schoolsoft, student):
    schoolsoft.fail(how="huge")
    with pytest.raises(ProtocolError, match="larger than 50 MB"):
        client_for(student).api.get(LUNCH)
    with client_for(student).api.get(LUNCH, stream=True) as response:
        assert sum(map(len, response.iter_content(2**20))) == 64 * 2**20


def test_the_ca_bundle_is_honoured_and_certificates_are_checked(over_tls, monkeypatch):
    assert get(over_tls).status_code == 200
    monkeypatch.delenv("REQUESTS_CA_BUNDLE")
    with pytest.raises(Unavailable, match="TLS"):
        get(over_tls)


def test_https_proxy_is_honoured_and_plain_http_never_proxied(over_tls, schoolsoft, monkeypatch):
    asked = []

    def refuse(listener):
        with listener.accept()[0] as caller:
            asked.append(caller.recv(1000))
            caller.sendall(b"HTTP/1.1 403 No\r\n\r\n")

    with socket.create_server(("127.0.0.1", 0)) as proxy:
        threading.Thread(target=refuse, args=[proxy], daemon=True).start()
        for name in ("HTTPS_PROXY", "HTTP_PROXY"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{proxy.getsockname()[1]}")
        assert get(schoolsoft).status_code == 200
        with pytest.raises(Unavailable, match="proxy"):
            get(over_tls)
    assert asked[0].startswith(b"CONNECT 127.0.0.1:")


def test_a_netrc_never_replaces_the_bearer_header(student, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login a password b")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    assert client_for(student).api.get(LUNCH).status_code == 200


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_forked_worker_opens_its_own_connection(schoolsoft):
    get(schoolsoft)
    if (pid := os.fork()) == 0:
        try:
            get(schoolsoft)
        finally:
            os._exit(0)
    os.waitpid(pid, 0)
    get(schoolsoft)
    before, child, after = (call.connection for call in schoolsoft.calls)
    assert before == after != child


def test_no_proxy_is_honoured(over_tls, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", "http://127.0.0.1:9")
    with pytest.raises(Unavailable, match="proxy"):
        get(over_tls)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    assert get(over_tls).status_code == 200


def test_a_connection_that_has_been_idle_is_not_used_again(schoolsoft, over_tls, monkeypatch):
    clock = time.monotonic
    for sandbox in (schoolsoft, over_tls):
        for seconds in (0, 14, 28, 44):
            monkeypatch.setattr(time, "monotonic", lambda seconds=seconds: clock() + seconds)
            get(sandbox)
        first, second, third, last = (call.connection for call in sandbox.calls)
        assert first == second == third != last


def test_the_bundle_is_loaded_once_and_again_when_it_changes(over_tls, tmp_path, monkeypatch):
    loads, load = [], ssl.SSLContext.load_verify_locations
    monkeypatch.setattr(
        ssl.SSLContext, "load_verify_locations", lambda *a: loads.append(1) or load(*a)
    )
    monkeypatch.setattr(adapter, "MAX_IDLE", 0)
    assert (get(over_tls).ok, get(over_tls).ok, len(loads)) == (True, True, 1)
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    with pytest.raises(Unavailable, match="TLS"):
        get(over_tls)


@pytest.mark.filterwarnings("ignore:Unverified HTTPS")
def test_tls_options_do_not_leak_between_calls(tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    authority.cert_pem.write_to_path(ca := str(tmp_path / "ca.pem"))
    own = authority.issue_cert("client").private_key_and_cert_chain_pem
    own.write_to_path(cert := str(tmp_path / "own.pem"))
    with Sandbox(tls=context) as sandbox:
        assert get(sandbox, verify=ca, cert=cert).ok
        assert get(sandbox, verify=False, cert=cert).ok
        for options in ({"verify": ca}, {"cert": cert}):
            with pytest.raises(Unavailable):
                get(sandbox, **options)


def test_a_certificate_for_another_name_is_refused(over_tls):
    over_tls.url = over_tls.url.replace("127.0.0.1", "localhost")
    with pytest.raises(Unavailable, match="TLS"):
        get(over_tls)


def test_a_gzip_bomb_is_refused_without_using_much_memory(schoolsoft, student):
    bomb = gzip.compress(gzip.compress(bytes(100 * 2**20), 1))
    schoolsoft.answer("bomb", bomb, headers={"Content-Encoding": "gzip, gzip"})
    request = transport.prepare("GET", f"{schoolsoft.url}/sandbox/bomb")
    token = {"Authorization": f"Bearer {client_for(student).token()}"}
    tracemalloc.start()
    try:
        with pytest.raises(ProtocolError, match="larger than 1 MB"):
            transport.send(request, timeout=10, credentials=token)
        assert tracemalloc.get_traced_memory()[1] < 10 * 2**20
    finally:
        tracemalloc.stop()


def test_a_truncated_body_raises_unavailable(schoolsoft):
    schoolsoft.fail(how="cut_body")
    with pytest.raises(Unavailable):
        get(schoolsoft)


@pytest.mark.parametrize(
    ("timeout", "seconds"),
    [
        (urllib3.Timeout(connect=1, read=2), 3),
        (urllib3.Timeout(total=4), 4),
        (urllib3.Timeout(total=2, connect=1, read=5), 2),
        (urllib3.Timeout(connect=1), 11),
        (urllib3.Timeout(connect=None, read=None), 20),
    ],
    ids=str,
)
def test_a_urllib3_timeout_is_added_up(student, timeout, seconds):
    assert DataRequest("GET", LUNCH, {"timeout": timeout}).timeout == seconds
    assert client_for(student).api.get(LUNCH, timeout=timeout).ok


@pytest.mark.parametrize("explicit", [{}, {"https": "http://127.0.0.1:9"}])
def test_no_proxy_is_honoured_as_an_argument(over_tls, monkeypatch, explicit):
    monkeypatch.setenv("HTTPS_PROXY", "http://127.0.0.1:9")
    assert get(over_tls, proxies=explicit | {"no_proxy": "127.0.0.1"}).ok
    with pytest.raises(Unavailable, match="proxy"):
        get(over_tls, proxies=explicit | {"no_proxy": "example.com"})


def test_elapsed_is_set(schoolsoft):
    assert get(schoolsoft).elapsed.total_seconds() > 0


@pytest.mark.parametrize("stream", [False, True])
def test_a_reply_that_the_deadline_cuts_off_is_not_taken_as_complete(stream):
    """Neither a body without a length nor a block of headers shows that it has been cut off."""

    def answer_slowly(listener):
        with listener.accept()[0] as caller, suppress(OSError):
            caller.recv(1000)
            caller.sendall(b"HTTP/1.1 200 OK\r\nA: b\r\n" + (b"" if stream else b"\r\n"))
            while True:
                time.sleep(0.05)
                caller.sendall(b"A: b\r\n")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer_slowly, args=[server], daemon=True).start()
        request = transport.prepare("GET", f"http://127.0.0.1:{server.getsockname()[1]}/")
        with pytest.raises(Unavailable, match="timed out"):
            transport.send(request, timeout=0.3, stream=stream)


def test_a_finished_calls_deadline_does_not_close_its_connection(schoolsoft):
    get(schoolsoft, timeout=0.5)
    time.sleep(0.6)
    get(schoolsoft)
    assert len({call.connection for call in schoolsoft.calls}) == 1


@pytest.mark.parametrize(
    ("sent", "requested"),
    [
        ("100% klar.pdf", "100%25%20klar.pdf"),
        ("100% läxa.pdf", "100%25%20l%C3%A4xa.pdf"),
        ("100%%20klar.pdf", "100%25%20klar.pdf"),
        ("100%25%20klar.pdf", "100%25%20klar.pdf"),
        ("100%klar ä.pdf", "100%25klar%20%C3%A4.pdf"),
        ("läxa 100%?md5=a%2Fb", "l%C3%A4xa%20100%25?md5=a%2Fb"),
    ],
)
def test_a_file_name_with_a_percent_sign_is_encoded_once(schoolsoft, student, sent, requested):
    location = f"/files/sandbox/{sent}".encode().decode("latin-1")
    schoolsoft.answer("download", b"", status=302, headers={"Location": location})
    web = client_for(student).web
    assert web.get(web.get("download").headers["Location"]).ok
    assert schoolsoft.calls[-1].target == f"/files/sandbox/{requested}"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"headers": {"X-Name": "Łukasz"}}, "X-Name header"),
        ({"cookies": {"name": "Łukasz"}}, "Cookie header"),
        ({"headers": {"X-Läxa": "a"}}, "must be ASCII"),
        ({"method": "GET "}, "one word"),
        ({"timeout": -1}, "positive"),
        ({"timeout": float("inf")}, "finite"),
        ({"verify": "missing.pem"}, "does not exist"),
        ({"cert": (__file__, "missing.key")}, "does not exist"),
    ],
)
def test_a_callers_mistake_is_a_value_error_not_an_outage(schoolsoft, student, arguments, words):
    schoolsoft.calls.clear()
    with pytest.raises(ValueError, match=words) as caught:
        client_for(student).api.request(**{"method": "GET", "path": LUNCH, **arguments})
    assert "Łukasz" not in str(caught.value)
    assert schoolsoft.calls == []


@pytest.mark.parametrize("value", ["Åsa", "Łukasz".encode()])
def test_a_header_in_latin_1_or_in_bytes_is_sent(student, value):
    assert client_for(student).api.get(LUNCH, headers={"X-Name": value}).ok
