"""Connections are shared by all users, but a call only ever gets the reply to its own request."""

import json
import threading
import time
from contextlib import suppress
from urllib.parse import parse_qs, urlsplit

import pytest

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ProtocolError, TimedOut, Unavailable
from schoolsoft_auth.models import SchoolSoftAccount

from .tools import final, interim


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("statuses", [[100], [102], [103], [199], [100, 102, 103] * 20], ids=len)
def test_interim_replies_are_read_past(scripted, statuses, stream):
    """Hook: `response_class`, overriding `HTTPResponse._read_status()`.

    Used in `http/adapter` to read past interim replies.
    """

    @scripted.answer_once
    def answer(write, target):
        write(b"".join(map(interim, statuses)))
        time.sleep(0.05)
        write(final(target))

    assert scripted.ask("/first", stream=stream) == "/first"
    assert scripted.ask("/second") == "/second"
    assert len(scripted.sockets) == 1


def test_thousands_of_interim_replies_are_at_worst_an_outage(scripted):
    scripted.answer_once(lambda write, target: write(interim(102) * 5000 + final(target)))
    with suppress(Unavailable):
        assert scripted.ask("/first") == "/first"
    assert scripted.ask("/second") == "/second"


def test_endless_interim_replies_end_at_the_deadline(scripted):
    @scripted.answer_once
    def answer(write, target):
        while True:
            write(interim(102))
            time.sleep(0.05)

    with pytest.raises(TimedOut):
        scripted.ask("/first", timeout=0.5)


@pytest.mark.parametrize("stream", [False, True])
def test_a_connection_that_switched_protocols_is_not_reused(scripted, stream):
    scripted.answer_once(lambda write, target: write(interim(101)))
    with pytest.raises(ProtocolError, match="answered 101"):
        scripted.ask("/first", stream=stream)
    assert scripted.ask("/second") == "/second"
    assert len(scripted.sockets) == 2


STRAY = pytest.mark.parametrize(
    "stray", [final("stray"), final("stray")[:-5], b"HTTP/1.1 2"], ids=["reply", "head", "part"]
)


@STRAY
def test_a_connection_that_got_bytes_while_idle_is_not_reused(scripted, stray):
    """Hook: urllib3-future's `_protocol`, with `is_available()` and `_connection.trailing_data`;
    `urllib3.util.wait_for_read()`.

    Used in `http/adapter` to stop the reuse of a connection that has unread bytes.
    """

    @scripted.answer_once
    def answer(write, target):
        write(final(target))
        is_idle.wait(30)
        write(stray)
        is_sent.set()

    is_idle = threading.Event()
    is_sent = threading.Event()
    assert scripted.ask("/first") == "/first"
    is_idle.set()
    assert is_sent.wait(30)
    time.sleep(0.05)  # Let the bytes cross the loopback interface.
    assert scripted.ask("/second") == "/second"
    assert len(scripted.sockets) == 2


@STRAY
@pytest.mark.parametrize("size", [100, 8192, 16000])
def test_bytes_that_follow_a_reply_reach_no_other_call(scripted, stray, size):
    """Hook: urllib3-future's `_protocol`, with `is_available()` and `_connection.trailing_data`;
    `urllib3.util.wait_for_read()`.

    Used in `http/adapter` to stop the reuse of a connection that has unread bytes.

    Hook: the `connection` of urllib3's pyOpenSSL socket.

    Used in `http/adapter` to find unread bytes in the TLS buffer.
    """
    # http.client reads 8,192 bytes at a time. Anything after that stays in the TLS buffer.
    body = "x" * (size - len(final("x" * size)) + size)
    scripted.answer_once(lambda write, target: write(final(body) + stray))
    assert scripted.ask("/first") == body
    assert scripted.ask("/second") == "/second"


def test_stray_replies_do_not_use_up_the_pool(scripted):
    """Hook: overriding urllib3-future's `is_saturated`; its `is_idle`.

    Used in `http/adapter` to let the pool close a connection that has unread bytes.
    """
    scripted.answer = lambda write, target: write(final(target) + final("stray"))
    for number in range(70):  # The pool holds 64 connections.
        assert scripted.ask(f"/{number}") == f"/{number}"


def test_a_refresh_never_stores_another_pupils_token(schoolsoft, scripted, settings):
    def answer(write, target):
        (spent,) = parse_qs(urlsplit(target).query)["refreshToken"]
        tokens = {"access_token": f"for-{spent}", "refresh_token": f"after-{spent}"}
        if spent == "student":
            write(interim(103))
            time.sleep(0.4)
        write(final(json.dumps(tokens)))

    users = {name: schoolsoft.sign_in(username=name) for name in ("student", "sibling")}
    settings.SCHOOLSOFT_BASE_URL = scripted.url
    scripted.answer = answer
    for name, user in users.items():
        SchoolSoftAccount.objects.filter(user=user).update(refresh_token=name)
        with suppress(ProtocolError):
            client_for(user).refresh()
    for name in ("sibling", "student"):
        account = SchoolSoftAccount.objects.get(user=users[name])
        assert (account.access_token, account.refresh_token) == (f"for-{name}", f"after-{name}")


def test_a_reply_that_cannot_be_decompressed_is_named(scripted):
    reply = final("not gzip").replace(b"OK", b"OK\r\nContent-Encoding: gzip")
    scripted.answer_once(lambda write, target: write(reply))
    with pytest.raises(ProtocolError, match="could not be decompressed"):
        scripted.ask("/first")
    assert scripted.ask("/second") == "/second"
