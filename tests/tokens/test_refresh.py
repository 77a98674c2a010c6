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
from ..tools import (
    EVERY_FAULT,
    background,
    drop_connection,
    many_db_connections,
    needs_row_locks,
    run_concurrently,
    timeout_for,
    who,
)

pytestmark = pytest.mark.django_db(transaction=True)


def assert_still_refreshable(grant_case):
    assert grant_case.client().refresh()
    assert grant_case.server.spent_twice == 0


@many_db_connections
def test_threads_share_one_refresh(grant_case):
    grant_case.expire()
    assert set(run_concurrently(16, lambda _: grant_case.client().token())) == {
        grant_case.grant().access_token
    }
    assert grant_case.server.steps() == ["refresh"]


@many_db_connections
def test_threads_that_all_get_a_401_share_one_refresh(grant_case):
    grant_case.server.expire_tokens()
    assert (
        run_concurrently(16, lambda _: grant_case.token_client().get(grant_case.path).status_code)
        == [200] * 16
    )
    assert grant_case.server.steps().count("refresh") == 1


def test_a_token_inside_the_margin_is_refreshed(grant_case):
    grant_case.expire(seconds_ago=-70)
    old = grant_case.client().token()
    grant_case.expire(seconds_ago=-50)
    assert grant_case.client().token() != old
    assert grant_case.server.steps() == ["refresh"]


def test_the_margin_is_at_most_half_a_tokens_life(grant_case):
    grant_case.server.lifetime = 40
    grant_case.reauthorize()
    grant_case.client().token()
    assert not grant_case.server.calls


def test_a_valid_token_is_used_when_its_early_refresh_fails(grant_case):
    grant_case.expire(seconds_ago=-30)
    grant_case.server.fail("refresh")
    api = grant_case.token_client()
    assert [api.get(grant_case.path).status_code for _ in range(2)] == [200, 200]
    assert grant_case.server.steps() == ["refresh", "data", "data"]


def test_outage_during_refresh_keeps_the_refresh_token(grant_case, settings):
    grant_case.expire()
    for fault in EVERY_FAULT:
        settings.SCHOOLSOFT_TIMEOUT = timeout_for(fault)
        grant_case.server.fail("refresh", fault, times=1)
        with pytest.raises((Unavailable, ProtocolError)):
            grant_case.client().token()
        assert (grant_case.grant().status, bool(grant_case.grant().last_error)) == ("expired", True)
    settings.SCHOOLSOFT_TIMEOUT = 10
    assert_still_refreshable(grant_case)
    assert len(grant_case.server.calls) == len(EVERY_FAULT) + 1
    assert grant_case.grant().last_error == ""


def test_a_refused_refresh_is_not_asked_again(grant_case):
    grant_case.expire()
    grant_case.server.revoke_tokens()
    assert all(
        isinstance(e, ReauthenticationRequired)
        for e in run_concurrently(8, lambda _: grant_case.client().token())
    )
    assert (grant_case.grant().status, grant_case.server.steps()) == ("needs_sign_in", ["refresh"])


def test_a_reply_that_is_lost_ends_in_a_clean_sign_in(grant_case):
    grant_case.expire()
    grant_case.server.fail("refresh", "cut", after=True, times=1)
    for error in (Unavailable, ReauthenticationRequired):
        with pytest.raises(error):
            grant_case.client().token()
    grant_case.user.refresh_from_db()
    grant_case.reauthorize()
    assert grant_case.token_client().get(grant_case.path).status_code == 200


def test_a_reply_with_no_new_refresh_token_keeps_the_old(grant_case):
    before = grant_case.grant().refresh_token
    grant_case.server.fail("refresh", 200, body={"access_token": "new"})
    assert grant_case.client().refresh() == "new"
    assert grant_case.grant().refresh_token == before


def test_waiters_fail_with_the_refresh_that_they_wait_for(grant_case):
    grant_case.expire()
    grant_case.server.fail("refresh")
    with background() as begin, grant_case.server.hold("refresh") as wait_for_call:
        callers = [begin(grant_case.client().token) for _ in range(8)]
        wait_for_call()
        time.sleep(1)
    assert all(isinstance(caller.exception(), Unavailable) for caller in callers)
    assert grant_case.server.steps() == ["refresh"]


def test_a_stale_save_puts_no_old_token_back(grant_case):
    stale, pickled = grant_case.grant(), pickle.loads(pickle.dumps(grant_case.grant()))
    new = grant_case.client().refresh()
    stale.save()
    stale.save(update_fields=["access_token", "refresh_token"])
    pickled.save()
    stale.refresh_from_db()
    newer = grant_case.client().refresh()
    stale.save()
    assert new != newer == grant_case.grant().access_token
    assert_still_refreshable(grant_case)


def test_save_writes_what_was_changed(grant_case):
    grant = grant_case.grant()
    grant.access_token = "edited"
    grant.save()
    assert grant_case.grant().access_token == "edited"


@pytest.mark.parametrize("url", ["/crash/", "/unmarked/crash/"])
def test_a_view_that_raises_keeps_the_rotated_token(grant_case, client, atomic_requests, url):
    grant_case.expire()
    with pytest.raises(ZeroDivisionError):
        client.get(url + grant_case.query)
    assert User.objects.get().first_name == "Sample"
    assert grant_case.grant().status == "valid"
    assert_still_refreshable(grant_case)


def test_a_refused_refresh_in_a_rolled_back_view_still_ends_the_sessions(
    schoolsoft, student, client, atomic_requests
):
    schoolsoft.expire_token(student)
    schoolsoft.revoke_tokens()
    assert client.get("/unmarked/crash/").status_code == 302
    assert (who(client), client_for(student).account.state) == ("AnonymousUser", "dead")


@needs_row_locks
def test_a_jobs_rollback_loses_nothing_while_another_worker_waits(grant_case):
    grant_case.expire()
    with background() as begin, transaction.atomic():
        grant_case.user.save()
        ours = grant_case.client().token()
        assert begin(grant_case.client().token).result(30) == ours
        transaction.set_rollback(True)
    assert grant_case.grant().access_token == ours
    assert_still_refreshable(grant_case)


@needs_row_locks
@many_db_connections
def test_jobs_in_transactions_share_one_refresh(grant_case):
    def job(_):
        with transaction.atomic():
            token = grant_case.client().token()
            transaction.set_rollback(True)
        return token

    grant_case.expire()
    assert set(run_concurrently(12, job)) == {grant_case.grant().access_token}
    assert grant_case.server.steps() == ["refresh"]


@pytest.mark.skipif(connection.vendor != "postgresql", reason="only PostgreSQL has a pool")
def test_a_full_connection_pool_does_not_stop_a_refresh(grant_case, monkeypatch):
    pool = {"min_size": 1, "max_size": 1, "timeout": 2}

    def job(_):
        try:
            with transaction.atomic():
                return grant_case.client().refresh()
        finally:
            connection.close()
            connection.close_pool()

    with monkeypatch.context() as patch:
        patch.setitem(connections.settings["default"]["OPTIONS"], "pool", pool)
        got = run_concurrently(1, job)
    assert got == [grant_case.grant().access_token]


def test_a_transaction_that_has_locked_the_row_does_not_wait_for_itself(grant_case):
    with transaction.atomic():
        grant_case.expire()
        assert grant_case.client().token() == grant_case.grant().access_token
    assert_still_refreshable(grant_case)


def test_a_transaction_that_blocks_the_refreshing_worker_does_not_spend_its_token(grant_case):
    grant_case.expire()
    with background() as begin, grant_case.server.hold("refresh") as wait_for_call:
        first = begin(grant_case.client().token)
        wait_for_call()
        with transaction.atomic():
            grant_case.expire(seconds_ago=120)
            with pytest.raises(Unavailable, match="this transaction locks"):
                grant_case.client().token()
    assert first.result() == grant_case.grant().access_token
    assert_still_refreshable(grant_case)


def test_the_write_outlasts_a_busy_or_dropped_database(grant_case, monkeypatch):
    if connection.vendor == "sqlite":
        monkeypatch.setitem(connections.settings["default"]["OPTIONS"], "timeout", 0.1)
    theirs = []

    def job():
        theirs.append(connections["default"])
        return grant_case.client().token()

    grant_case.expire()
    with background() as begin, ExitStack() as held:
        wait_for_call = held.enter_context(grant_case.server.hold("refresh"))
        worker = begin(job)
        wait_for_call()
        drop_connection(theirs[0])
        with transaction.atomic():
            User.objects.update(last_name="Locks SQLite")
            held.close()
            time.sleep(0.5)
    assert worker.result() == grant_case.grant().access_token


@pytest.mark.parametrize("refused", [False, True])
def test_a_new_sign_in_during_a_refresh_wins(grant_case, client, refused):
    grant_case.expire()
    if refused:
        grant_case.server.revoke_tokens()
    with background() as begin, grant_case.server.hold("refresh") as wait_for_call:
        worker = begin(grant_case.client().token)
        wait_for_call()
        grant_case.reauthorize()
        winner = grant_case.grant().access_token
    assert worker.result() == grant_case.grant().access_token == winner
    assert who(client) == grant_case.user.username


def test_a_disconnect_during_a_refresh_wins(grant_case):
    grant_case.expire()
    grant_case.server.fail("refresh", 200, body={"access_token": "late", "refresh_token": "late"})
    with background() as begin, grant_case.server.hold("refresh") as wait_for_call:
        worker = begin(grant_case.client().token)
        wait_for_call()
        grant_case.grant().disconnect()
    assert isinstance(worker.exception(), ReauthenticationRequired)
    assert (grant_case.grant().status, grant_case.grant().refresh_token) == ("disconnected", "")


@pytest.mark.parametrize(("url", "step"), [("/atoken/", "refresh"), ("/alessons/", "data")])
@many_db_connections
def test_async_views_wait_neither_for_each_other_nor_on_the_loop(schoolsoft, url, step):
    requests = []
    for number in range(12):
        schoolsoft.add(f"sample{number}")
        schoolsoft.expire_token(schoolsoft.sign_in(browser := Client(), f"sample{number}"))
        requests.append((url, f"sessionid={browser.cookies['sessionid'].value}"))
    with background() as begin, schoolsoft.hold(step) as wait_for_call:
        server = begin(lambda: asyncio.run(all_over_asgi(get_asgi_application(), requests)))
        for _ in requests:  # Every call reaches SchoolSoft before any is answered.
            wait_for_call()
    assert [status for status, _ in server.result()] == [200] * 12


@many_db_connections
def test_one_async_jobs_calls_run_side_by_side(grant_case):
    async def job():
        api = grant_case.token_client()
        return await asyncio.gather(*(api.aget(grant_case.path) for _ in range(12)))

    grant_case.expire()
    with background() as begin, grant_case.server.hold("data") as wait_for_call:
        worker = begin(async_to_sync(job))
        for _ in range(12):
            wait_for_call()
    assert {response.status_code for response in worker.result()} == {200}
    assert grant_case.server.steps().count("refresh") == 1
