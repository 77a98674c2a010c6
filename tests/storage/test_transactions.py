"""Rollbacks, cancellation and lock order, beyond what tokens/test_renewal.py covers."""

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
from ..tools import background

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


def assert_nothing_was_lost(kind):
    assert kind.server.steps()[0] == "refresh"
    assert kind.client().refresh()
    assert kind.server.spent_twice == 0


def test_the_middleware_writes_the_token_again_after_a_rollback(get, kind):
    assert get("/rollback/" + kind.query).status_code == 200
    assert_nothing_was_lost(kind)


@pytest.mark.parametrize("url", ["/rollback/", "/atoken/"])
def test_a_browser_that_leaves_loses_no_token(kind, client, url):
    kind.expire()
    cookie = f"sessionid={client.cookies['sessionid'].value}".encode()
    scope = {"type": "http", "method": "GET", "path": url, "headers": [(b"cookie", cookie)]}

    async def visit_and_leave():
        scope["query_string"] = kind.query[1:].encode()
        browser = ApplicationCommunicator(get_asgi_application(), scope)
        with kind.server.hold("refresh") as wait_for_call:
            await browser.send_input({"type": "http.request"})
            await asyncio.to_thread(wait_for_call)
            await browser.send_input({"type": "http.disconnect"})
            await asyncio.sleep(0.1)
        await browser.wait(30)

    with background() as begin:
        begin(lambda: asyncio.run(visit_and_leave())).result()
    assert kind.client().token()
    assert_nothing_was_lost(kind)


def test_a_cancelled_job_loses_no_token(kind):
    async def begin_and_cancel():
        with kind.server.hold("refresh") as wait_for_call:
            task = asyncio.create_task(kind.client().atoken())
            await asyncio.to_thread(wait_for_call)
            task.cancel()
            await asyncio.sleep(0.05)
        with suppress(asyncio.CancelledError):
            await task

    kind.expire()
    async_to_sync(begin_and_cancel)()
    assert kind.client().token()
    assert_nothing_was_lost(kind)


@pytest.mark.skipif(connection.vendor == "sqlite", reason="SQLite has one writer")
@pytest.mark.parametrize("other", ["signs in", "disconnects"])
def test_a_view_that_holds_its_user_can_refresh_while_another_waits(schoolsoft, student, other):
    account, schoolsoft.student.last_name = student.schoolsoft_account, "Renamed"

    def disconnect():
        with transaction.atomic():
            account.disconnect()

    with background() as begin, transaction.atomic():
        student.save()
        waiting = begin(schoolsoft.sign_in if other == "signs in" else disconnect)
        time.sleep(0.5)
        with background() as beside:  # As the view's second connection, but with a way out.
            refresh = beside(client_for(student).refresh)
            finished, _ = wait([refresh], 10)
            if not finished:
                connection.close()
    assert finished
    assert refresh.result()
    waiting.result()


@pytest.mark.skipif(connection.vendor == "sqlite", reason="SQLite has no row locks")
def test_a_caller_that_stalls_while_it_asks_about_locks_holds_nobody_up(kind):
    stalled, go_on = threading.Event(), threading.Event()

    def stall_once(execute, sql, *rest):
        result = execute(sql, *rest)
        if "SKIP LOCKED" in sql and not stalled.is_set():
            stalled.set()
            go_on.wait(30)
        return result

    def watch(connection, **_):
        connection.execute_wrappers.append(stall_once)

    kind.expire()
    call = transaction.atomic(lambda: kind.client().token())
    connection_created.connect(watch)
    with background() as begin:
        first = begin(call)
        assert stalled.wait(10)
        connection_created.disconnect(watch)
        second = begin(call)
        finished, _ = wait([second], 10)
        go_on.set()
    assert finished
    assert first.result() == second.result() == kind.grant().access_token
