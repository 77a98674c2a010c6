"""Rollbacks, cancellation and lock order, beyond what tokens/test_refresh.py covers."""

import asyncio
import threading
import time
from concurrent.futures import wait
from contextlib import suppress

import pytest
from asgiref.sync import async_to_sync
from asgiref.testing import ApplicationCommunicator
from django.core.asgi import get_asgi_application
from django.db import connection, transaction
from django.db.backends.signals import connection_created
from django.http import HttpResponse
from django.urls import path

from schoolsoft_auth.client import client_for

from ..site import urls
from ..tools import background, needs_row_locks

pytestmark = [pytest.mark.django_db(transaction=True), pytest.mark.urls(__name__)]


def locks_refreshes_and_rolls_back(request):
    """With its row locked, the token can only be written inside the view's transaction."""
    client = urls.client_of(request)
    with transaction.atomic():
        (client.connection if request.GET else client.account).row.update(last_error="")
        client.refresh()
        client.refresh()
        transaction.set_rollback(True)
    return HttpResponse()


urlpatterns = [path("rollback/", locks_refreshes_and_rolls_back), *urls.urlpatterns]


def assert_nothing_was_lost(grant_case):
    assert grant_case.server.steps()[0] == "refresh"
    assert grant_case.client().refresh()
    assert grant_case.server.spent_twice == 0


def test_the_middleware_writes_the_token_again_after_a_rollback(get, grant_case):
    assert get("/rollback/" + grant_case.query).status_code == 200
    assert_nothing_was_lost(grant_case)


@pytest.mark.parametrize("url", ["/rollback/", "/atoken/"])
def test_a_client_disconnect_during_a_refresh_loses_no_token(grant_case, client, url):
    grant_case.expire()
    cookie = f"sessionid={client.cookies['sessionid'].value}".encode()
    scope = {"type": "http", "method": "GET", "path": url, "headers": [(b"cookie", cookie)]}

    async def visit_and_leave():
        scope["query_string"] = grant_case.query[1:].encode()
        browser = ApplicationCommunicator(get_asgi_application(), scope)
        with grant_case.server.hold("refresh") as wait_for_call:
            await browser.send_input({"type": "http.request"})
            await asyncio.to_thread(wait_for_call)
            await browser.send_input({"type": "http.disconnect"})
            await asyncio.sleep(0.1)
        await browser.wait(30)

    with background() as begin:
        begin(lambda: asyncio.run(visit_and_leave())).result()
    assert grant_case.client().token()
    assert_nothing_was_lost(grant_case)


def test_a_cancelled_job_loses_no_token(grant_case):
    async def begin_and_cancel():
        with grant_case.server.hold("refresh") as wait_for_call:
            task = asyncio.create_task(grant_case.client().atoken())
            await asyncio.to_thread(wait_for_call)
            task.cancel()
            await asyncio.sleep(0.05)
        with suppress(asyncio.CancelledError):
            await task

    grant_case.expire()
    async_to_sync(begin_and_cancel)()
    assert grant_case.client().token()
    assert_nothing_was_lost(grant_case)


@needs_row_locks
@pytest.mark.parametrize("other", ["signs in", "disconnects"])
def test_a_view_that_locks_its_user_row_can_refresh_while_another_waits(schoolsoft, student, other):
    account, schoolsoft.student.last_name = student.schoolsoft_account, "Renamed"

    def disconnect():
        with transaction.atomic():
            account.disconnect()

    with background() as begin, transaction.atomic():
        student.save()
        waiting = begin(schoolsoft.sign_in if other == "signs in" else disconnect)
        time.sleep(0.5)
        with background() as beside:  # This acts as the view's second connection, but can time out.
            refresh = beside(client_for(student).refresh)
            finished, _ = wait([refresh], 10)
            if not finished:
                connection.close()
    assert finished
    assert refresh.result()
    waiting.result()


@needs_row_locks
def test_a_caller_that_stalls_in_the_row_lock_check_blocks_nobody(grant_case):
    stalled, go_on = threading.Event(), threading.Event()

    def stall_once(execute, sql, *rest):
        result = execute(sql, *rest)
        if "SKIP LOCKED" in sql and not stalled.is_set():
            stalled.set()
            go_on.wait(30)
        return result

    def watch(connection, **_):
        connection.execute_wrappers.append(stall_once)

    grant_case.expire()
    call = transaction.atomic(lambda: grant_case.client().token())
    connection_created.connect(watch)
    with background() as begin:
        first = begin(call)
        assert stalled.wait(10)
        connection_created.disconnect(watch)
        second = begin(call)
        finished, _ = wait([second], 10)
        go_on.set()
    assert finished
    assert first.result() == second.result() == grant_case.grant().access_token


@pytest.mark.skipif(connection.vendor != "mysql", reason="only MariaDB 10.5 lacks SKIP LOCKED")
@pytest.mark.parametrize("locks_the_row", [False, True])
def test_a_refresh_in_a_transaction_needs_no_skip_locked(grant_case, monkeypatch, locks_the_row):
    def refuse_skip_locked(execute, sql, *rest):
        assert "SKIP LOCKED" not in sql
        return execute(sql, *rest)

    def watch(connection, **_):
        connection.execute_wrappers.append(refuse_skip_locked)

    name = "has_select_for_update_skip_locked"
    monkeypatch.setattr(type(connection.features), name, False)
    monkeypatch.setitem(vars(connection.features), name, False)
    connection_created.connect(watch)
    with connection.execute_wrapper(refuse_skip_locked), transaction.atomic():
        if locks_the_row:
            grant_case.grant().row.update(last_error="")
        grant_case.client().refresh()
        transaction.set_rollback(not locks_the_row)
    connection_created.disconnect(watch)
    assert_nothing_was_lost(grant_case)
