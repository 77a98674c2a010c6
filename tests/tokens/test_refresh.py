"""A rotated token is never lost and never spent twice. Each test runs on both kinds of grant."""

import asyncio
import pickle
import time
from contextlib import ExitStack

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth.models import User
from django.core.asgi import get_asgi_application
from django.db import connection, connections, transaction
from django.test import Client

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ProtocolError, ReauthenticationRequired, Unavailable

from ..site.worker import all_over_asgi
from ..tools import EVERY_FAULT, at_once, background, crowded, timeout_for, who

pytestmark = pytest.mark.django_db(transaction=True)
needs_row_locks = pytest.mark.skipif(connection.vendor == "sqlite", reason="SQLite has one writer")


def assert_still_renewable(kind):
    assert kind.client().refresh()
    assert kind.server.spent_twice == 0


@crowded
def test_threads_share_one_refresh(kind):
    kind.expire()
    assert set(at_once(16, lambda _: kind.client().token())) == {kind.grant().access_token}
    assert kind.server.steps() == ["refresh"]


@crowded
def test_threads_that_all_get_a_401_share_one_refresh(kind):
    kind.server.expire_tokens()
    assert at_once(16, lambda _: kind.line().get(kind.path).status_code) == [200] * 16
    assert kind.server.steps().count("refresh") == 1


def test_a_token_inside_the_margin_is_refreshed(kind):
    kind.expire(seconds_ago=-70)
    old = kind.client().token()
    kind.expire(seconds_ago=-50)
    assert kind.client().token() != old
    assert kind.server.steps() == ["refresh"]


def test_the_margin_is_at_most_half_a_tokens_life(kind):
    kind.server.lifetime = 40
    kind.grant_again()
    kind.client().token()
    assert not kind.server.calls


def test_a_valid_token_is_used_when_its_early_refresh_fails(kind):
    kind.expire(seconds_ago=-30)
    kind.server.fail("refresh")
    line = kind.line()
    assert [line.get(kind.path).status_code for _ in range(2)] == [200, 200]
    assert kind.server.steps() == ["refresh", "data", "data"]


def test_outage_during_refresh_keeps_the_refresh_token(kind, settings):
    kind.expire()
    for fault in EVERY_FAULT:
        settings.SCHOOLSOFT_TIMEOUT = timeout_for(fault)
        kind.server.fail("refresh", fault, times=1)
        with pytest.raises((Unavailable, ProtocolError)):
            kind.client().token()
        assert (kind.grant().status, bool(kind.grant().last_error)) == ("expired", True)
    settings.SCHOOLSOFT_TIMEOUT = 10
    assert_still_renewable(kind)
    assert len(kind.server.calls) == len(EVERY_FAULT) + 1
    assert kind.grant().last_error == ""


def test_a_refused_refresh_is_not_asked_again(kind):
    kind.expire()
    kind.server.revoke_tokens()
    assert all(
        isinstance(e, ReauthenticationRequired) for e in at_once(8, lambda _: kind.client().token())
    )
    assert (kind.grant().status, kind.server.steps()) == ("needs_sign_in", ["refresh"])


def test_a_reply_that_is_lost_ends_in_a_clean_sign_in(kind):
    kind.expire()
    kind.server.fail("refresh", "cut", after=True, times=1)
    for error in (Unavailable, ReauthenticationRequired):
        with pytest.raises(error):
            kind.client().token()
    kind.user.refresh_from_db()
    kind.grant_again()
    assert kind.line().get(kind.path).status_code == 200


def test_a_reply_with_no_new_refresh_token_keeps_the_old(kind):
    before = kind.grant().refresh_token
    kind.server.fail("refresh", 200, body={"access_token": "new"})
    assert kind.client().refresh() == "new"
    assert kind.grant().refresh_token == before


def test_waiters_fail_with_the_refresh_that_they_wait_for(kind):
    kind.expire()
    kind.server.fail("refresh")
    with background() as begin, kind.server.hold("refresh") as wait_for_call:
        callers = [begin(kind.client().token) for _ in range(8)]
        wait_for_call()
        time.sleep(1)
    assert all(isinstance(caller.exception(), Unavailable) for caller in callers)
    assert kind.server.steps() == ["refresh"]


def test_a_stale_save_puts_no_old_token_back(kind):
    stale, pickled = kind.grant(), pickle.loads(pickle.dumps(kind.grant()))
    new = kind.client().refresh()
    stale.save()
    stale.save(update_fields=["access_token", "refresh_token"])
    pickled.save()
    stale.refresh_from_db()
    newer = kind.client().refresh()
    stale.save()
    assert new != newer == kind.grant().access_token
    assert_still_renewable(kind)


def test_save_writes_what_was_changed(kind):
    grant = kind.grant()
    grant.access_token = "edited"
    grant.save()
    assert kind.grant().access_token == "edited"


@pytest.mark.parametrize("url", ["/crash/", "/unmarked/crash/"])
def test_a_view_that_raises_keeps_the_rotated_token(kind, client, atomic_requests, url):
    kind.expire()
    with pytest.raises(ZeroDivisionError):
        client.get(url + kind.query)
    assert User.objects.get().first_name == "Sample"
    assert kind.grant().status == "valid"
    assert_still_renewable(kind)


def test_a_death_inside_a_rolled_back_view_still_ends_the_sessions(
    schoolsoft, student, client, atomic_requests
):
    schoolsoft.expire_token(student)
    schoolsoft.revoke_tokens()
    assert client.get("/unmarked/crash/").status_code == 302
    assert (who(client), client_for(student).account.state) == ("AnonymousUser", "dead")


@needs_row_locks
def test_a_jobs_rollback_loses_nothing_while_another_worker_waits(kind):
    kind.expire()
    with background() as begin, transaction.atomic():
        kind.user.save()
        ours = kind.client().token()
        assert begin(kind.client().token).result(30) == ours
        transaction.set_rollback(True)
    assert kind.grant().access_token == ours
    assert_still_renewable(kind)


@needs_row_locks
@crowded
def test_jobs_in_transactions_share_one_refresh(kind):
    def job(_):
        with transaction.atomic():
            token = kind.client().token()
            transaction.set_rollback(True)
        return token

    kind.expire()
    assert set(at_once(12, job)) == {kind.grant().access_token}
    assert kind.server.steps() == ["refresh"]


@pytest.mark.skipif(connection.vendor != "postgresql", reason="only PostgreSQL has a pool")
def test_a_full_connection_pool_does_not_stop_a_refresh(kind, monkeypatch):
    pool = {"min_size": 1, "max_size": 1, "timeout": 2}

    def job(_):
        try:
            with transaction.atomic():
                return kind.client().refresh()
        finally:
            connection.close()
            connection.close_pool()

    with monkeypatch.context() as patch:
        patch.setitem(connections.settings["default"]["OPTIONS"], "pool", pool)
        got = at_once(1, job)
    assert got == [kind.grant().access_token]


def test_a_transaction_that_has_locked_the_row_does_not_wait_for_itself(kind):
    with transaction.atomic():
        kind.expire()
        assert kind.client().token() == kind.grant().access_token
    assert_still_renewable(kind)


def test_a_transaction_that_blocks_the_refreshing_worker_does_not_spend_its_token(kind):
    kind.expire()
    with background() as begin, kind.server.hold("refresh") as wait_for_call:
        first = begin(kind.client().token)
        wait_for_call()
        with transaction.atomic():
            kind.expire(seconds_ago=120)
            with pytest.raises(Unavailable, match="this transaction locks"):
                kind.client().token()
    assert first.result() == kind.grant().access_token
    assert_still_renewable(kind)


def test_the_write_outlasts_a_busy_or_dropped_database(kind, monkeypatch):
    if connection.vendor == "sqlite":
        monkeypatch.setitem(connections.settings["default"]["OPTIONS"], "timeout", 0.1)
    theirs = []

    def job():
        theirs.append(connections["default"])
        return kind.client().token()

    kind.expire()
    with background() as begin, ExitStack() as held:
        wait_for_call = held.enter_context(kind.server.hold("refresh"))
        worker = begin(job)
        wait_for_call()
        if connection.vendor == "postgresql":
            connection.cursor().execute(
                f"SELECT pg_terminate_backend({theirs[0].connection.info.backend_pid})"
            )
        elif connection.vendor == "mysql":
            connection.cursor().execute(f"KILL {theirs[0].connection.thread_id()}")
        with transaction.atomic():
            User.objects.update(last_name="Locks SQLite")
            held.close()
            time.sleep(0.5)
    assert worker.result() == kind.grant().access_token


@pytest.mark.parametrize("refused", [False, True])
def test_a_new_sign_in_during_a_refresh_wins(kind, client, refused):
    kind.expire()
    if refused:
        kind.server.revoke_tokens()
    with background() as begin, kind.server.hold("refresh") as wait_for_call:
        worker = begin(kind.client().token)
        wait_for_call()
        kind.grant_again()
        winner = kind.grant().access_token
    assert worker.result() == kind.grant().access_token == winner
    assert who(client) == kind.user.username


def test_a_disconnect_during_a_refresh_wins(kind):
    kind.expire()
    kind.server.fail("refresh", 200, body={"access_token": "late", "refresh_token": "late"})
    with background() as begin, kind.server.hold("refresh") as wait_for_call:
        worker = begin(kind.client().token)
        wait_for_call()
        kind.grant().disconnect()
    assert isinstance(worker.exception(), ReauthenticationRequired)
    assert (kind.grant().status, kind.grant().refresh_token) == ("disconnected", "")


@pytest.mark.parametrize(("url", "step"), [("/atoken/", "refresh"), ("/alessons/", "data")])
@crowded
def test_async_views_wait_neither_for_each_other_nor_on_the_loop(schoolsoft, url, step):
    requests = []
    for number in range(12):
        schoolsoft.add(f"sample{number}")
        schoolsoft.expire_token(schoolsoft.sign_in(browser := Client(), f"sample{number}"))
        requests.append((url, f"sessionid={browser.cookies['sessionid'].value}"))
    with background() as begin, schoolsoft.hold(step) as wait_for_call:
        server = begin(lambda: asyncio.run(all_over_asgi(get_asgi_application(), requests)))
        for _ in requests:  # All are at SchoolSoft before any is answered.
            wait_for_call()
    assert [status for status, _ in server.result()] == [200] * 12


@crowded
def test_one_async_jobs_calls_run_side_by_side(kind):
    async def job():
        line = kind.line()
        return await asyncio.gather(*(line.aget(kind.path) for _ in range(12)))

    kind.expire()
    with background() as begin, kind.server.hold("data") as wait_for_call:
        worker = begin(async_to_sync(job))
        for _ in range(12):
            wait_for_call()
    assert {response.status_code for response in worker.result()} == {200}
    assert kind.server.steps().count("refresh") == 1
