"""Rollbacks, cancellation and lock order, beyond what tokens/test_refresh.py covers."""

import asyncio
import threading
import time
from concurrent.futures import wait
from contextlib import suppress

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from asgiref.testing import ApplicationCommunicator
from django.core.asgi import get_asgi_application
from django.db import connection, transaction
from django.db.backends.signals import connection_created
from django.http import HttpResponse, StreamingHttpResponse
from django.urls import path

from schoolsoft_auth.client import client_for
from schoolsoft_auth.oauth2.models import Connection

from ..site import urls
from ..tools import ago, background, connect, needs_row_locks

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


def refresh_and_roll_back(request):
    client = urls.client_of(request)
    with transaction.atomic():
        (client.connection if request.GET else client.account).row.update(last_error="")
        client.token()
        transaction.set_rollback(True)
    return client


def goes_on_after_rollbacks(request, then):
    client = refresh_and_roll_back(request)
    if then == "rollback":
        with transaction.atomic():
            (client.connection if request.GET else client.account).row.update(last_error="")
            client.refresh()
            transaction.set_rollback(True)
    if then == "atomic":
        transaction.atomic(client.refresh)()
    elif then == "async":
        async_to_sync(client_for(request.user).atoken)()
    else:
        getattr(client, "refresh" if then == "rollback" else then)()
    return HttpResponse()


def call_in_thread(function):
    with background() as begin:
        return begin(function).result()


async def gives_up_waiting(request, how):
    client = await sync_to_async(urls.client_of)(request)
    call = client.atoken() if how == "task" else asyncio.to_thread(call_in_thread, client.token)
    task = asyncio.ensure_future(call)
    await asyncio.to_thread(call_has_arrived.wait, 30)
    with suppress(TimeoutError):
        async with asyncio.timeout(0):
            await task
    return HttpResponse("Gave up")


async def streams(request):
    client = await sync_to_async(urls.client_of)(request)

    async def content():
        yield await client.atoken()

    return StreamingHttpResponse(content())


call_has_arrived = threading.Event()
urlpatterns = [
    path("rollback/", locks_refreshes_and_rolls_back),
    path("rollback/<then>/", goes_on_after_rollbacks),
    path("timeout/<how>/", gives_up_waiting),
    path("stream/", streams),
    *urls.urlpatterns,
]


def assert_nothing_was_lost(grant_case):
    assert grant_case.server.steps()[0] == "refresh"
    assert grant_case.client().refresh()
    assert grant_case.server.spent_twice == 0


def test_the_middleware_writes_the_token_again_after_a_rollback(get, grant_case):
    assert get("/rollback/" + grant_case.query).status_code == 200
    assert_nothing_was_lost(grant_case)


@pytest.mark.parametrize("then", ["refresh", "atomic", "rollback", "token"])
def test_a_view_can_go_on_after_rolling_back_a_refresh(get, grant_case, then):
    grant_case.expire()
    assert get(f"/rollback/{then}/{grant_case.query}").status_code == 200
    assert_nothing_was_lost(grant_case)


@pytest.mark.parametrize("then", ["cookies", "async"])
def test_a_view_can_get_cookies_or_use_another_client_after_a_rollback(
    get, schoolsoft, client, then
):
    user = schoolsoft.sign_in(client, "guardian")
    schoolsoft.expire_token(user)
    assert get(f"/rollback/{then}/").status_code == 200
    assert schoolsoft.steps() == (["refresh", "cookies"] if then == "cookies" else ["refresh"])
    assert client_for(user).refresh()


def test_a_disconnect_after_a_rollback_revokes_the_newest_tokens(client, student, provider):
    connect(client, provider)
    Connection.objects.update(expires_at=ago(minutes=1))
    assert client.get("/rollback/revoke/?provider=sample").status_code == 200
    assert (provider.steps().count("refresh"), provider._refresh) == (1, {})


@pytest.mark.parametrize(
    "url", ["/rollback/", "/atoken/", "/token/", "/stream/", "/timeout/task/", "/timeout/thread/"]
)
def test_a_request_does_not_end_before_its_refresh_is_stored(grant_case, client, url):
    """An ASGI server that is stopping exits as soon as its last request has ended."""
    grant_case.expire()
    spent = grant_case.grant().refresh_token
    cookie = f"sessionid={client.cookies['sessionid'].value}".encode()
    scope = {"type": "http", "method": "GET", "path": url, "headers": [(b"cookie", cookie)]}
    scope["query_string"] = grant_case.query[1:].encode()
    call_has_arrived.clear()

    async def visit():
        browser = ApplicationCommunicator(get_asgi_application(), scope)
        with grant_case.server.hold("refresh") as wait_for_call:
            await browser.send_input({"type": "http.request"})
            await asyncio.to_thread(wait_for_call)
            call_has_arrived.set()
            if url.startswith("/timeout/"):
                await browser.receive_output(30)
                assert (await browser.receive_output(30))["body"] == b"Gave up"
            await browser.send_input({"type": "http.disconnect"})
            ended, _ = await asyncio.wait([browser.future], timeout=0.3)
        await browser.wait(30)
        return ended

    with background() as begin:
        assert not begin(lambda: asyncio.run(visit())).result()
    assert grant_case.grant().refresh_token != spent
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
