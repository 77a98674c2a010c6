"""Django's PyMemcacheCache, with a real memcached server."""

import asyncio
import threading
import time

import pytest
from django.core import checks
from django.http import JsonResponse
from django.test import Client
from django.urls import path

from schoolsoft_auth.client import client_for
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.exceptions import Unavailable

from ...site import urls
from ...tools import LUNCH, background, errors, log_in, open_circuit_breaker, run_concurrently

# The options that the check W015 suggests.
TIMEOUTS = {"connect_timeout": 1, "timeout": 1}
# pymemcache leaves a server alone for a second after a failure. This saves waiting for that.
RETRY_AT_ONCE = {"retry_timeout": 0}
WRONG, THROTTLED = "invalid_credentials", "throttled"


@schoolsoft_required
async def gather(request):
    api = request.schoolsoft.api
    first = await api.aget(LUNCH)
    rest = await asyncio.gather(*(api.aget(LUNCH) for _ in range(5)))
    return JsonResponse([response.status_code for response in (first, *rest)], safe=False)


urlpatterns = [path("gather/", gather), *urls.urlpatterns]


def configure(settings, **changes):
    """Change the cache's settings. The app then forgets its local state, as in a new worker."""
    settings.CACHES = {"default": settings.CACHES["default"] | changes}


def guess(times, username="student"):
    return [errors(log_in(Client(), username, "wrong"))[0] for _ in range(times)]


def skip_ahead(monkeypatch, seconds):
    clock = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + seconds)


@pytest.mark.urls(__name__)
def test_an_async_view_can_await_one_call_and_gather_five(get, student, memcached, caplog):
    # The stock settings have no time-out. If the view hangs, stopping the server ends the test.
    (rescue := threading.Timer(60, memcached.stop)).start()
    try:
        assert [get("/gather/").json() for _ in range(10)] == [[200] * 6] * 10
    finally:
        rescue.cancel()
    assert "The cache" not in caplog.text
    assert memcached.count("cmd_get") >= 60


def test_requests_reuse_their_connection(client, student, memcached):
    client.get("/lunch/")
    before = memcached.count("total_connections")
    assert [client.get("/lunch/").status_code for _ in range(5)] == [200] * 5
    assert memcached.count("total_connections") == before + 1  # count() makes one itself.


def test_workers_share_the_throttle(schoolsoft, settings):
    assert guess(3) == [WRONG] * 3
    configure(settings)
    assert guess(3) == [WRONG, WRONG, THROTTLED]


@pytest.mark.django_db(transaction=True)
def test_parallel_guesses_cannot_exceed_the_limit(schoolsoft):
    fields = {"username": "student", "password": "wrong"}
    replies = run_concurrently(
        12, lambda _: Client().post("/api/login", fields, "application/json")
    )
    assert [reply.status_code for reply in replies].count(429) == 7
    assert schoolsoft.steps().count("password") == 5


def test_workers_share_the_circuit_breaker(schoolsoft, student, settings):
    open_circuit_breaker(schoolsoft, settings)
    configure(settings)
    with pytest.raises(Unavailable, match="Not tried"):
        client_for(student).api.get(LUNCH)


@pytest.mark.parametrize("options", [{}, {"ignore_exc": True}], ids=str)
def test_a_server_that_hangs_is_skipped_and_later_used_again(
    client, student, memcached, settings, caplog, monkeypatch, options
):
    configure(settings, OPTIONS=TIMEOUTS | RETRY_AT_ONCE | options)
    assert client.get("/lunch/").status_code == 200
    memcached.pause()
    assert guess(6) == [WRONG] * 5 + [THROTTLED]
    assert client.get("/lunch/").status_code == 200
    assert caplog.text.count("The cache hangs") == 1
    memcached.resume()
    skip_ahead(monkeypatch, 31)
    assert guess(5, "sibling") == [WRONG] * 5
    configure(settings)
    assert guess(1, "sibling") == [THROTTLED]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("options", [{}, TIMEOUTS], ids=str)
def test_a_server_that_hangs_during_a_refresh_does_not_get_the_token_spent_twice(
    schoolsoft, student, memcached, settings, options
):
    configure(settings, OPTIONS=options)
    schoolsoft.expire_token(student)
    first, second = client_for(student), client_for(student)
    row, spent = first.account.row, first.account.refresh_token
    assert second.account.refresh_token == spent
    with background() as begin:
        try:
            with schoolsoft.hold("refresh") as wait_for_call:
                calls = [begin(first.token)]
                wait_for_call()
                memcached.pause()
                calls.append(begin(second.token))
            # The new token is stored and the lock is released while the server still hangs.
            ends_at = time.monotonic() + 30
            while row.get().lease_until or row.get().refresh_token == spent:
                assert time.monotonic() < ends_at
                time.sleep(0.02)
            if options:
                calls[0].result(), calls[1].result()
        finally:
            memcached.resume()
    assert calls[0].result() == calls[1].result()
    assert (schoolsoft.steps().count("refresh"), schoolsoft.spent_twice) == (1, 0)
    assert client_for(student).api.get(LUNCH).ok


@pytest.mark.urls(__name__)
def test_a_restart_costs_one_failed_operation(client, student, memcached, settings, caplog):
    assert client.get("/gather/").status_code == 200  # This opens several connections.
    memcached.stop(), memcached.start()
    assert client.get("/gather/").json() == [200] * 6
    assert caplog.text.count("The cache") == 1
    time.sleep(1.1)  # See RETRY_AT_ONCE.
    assert guess(5) == [WRONG] * 5
    configure(settings)
    assert guess(1) == [THROTTLED]


def test_the_throttle_counts_while_the_server_is_down(client, student, memcached, settings):
    configure(settings, OPTIONS=RETRY_AT_ONCE)
    memcached.stop()
    assert guess(6) == [WRONG] * 5 + [THROTTLED]
    assert client.get("/lunch/").status_code == 200
    memcached.start()
    assert guess(5, "sibling") == [WRONG] * 5
    configure(settings)
    assert guess(1, "sibling") == [THROTTLED]


def test_people_can_sign_in_while_one_of_two_servers_is_down(
    schoolsoft, memcached, start_memcached, settings
):
    configure(settings, LOCATION=[memcached.location, start_memcached().location])
    memcached.stop()
    # Each username's keys are spread over the servers differently.
    for name in map("pupil{}".format, range(6)):
        schoolsoft.add(name)
        assert guess(2, name) == [WRONG] * 2
        assert log_in(Client(), name).status_code == 302
    # Failures on the stopped server's keys are counted in memory, which has a limit of its own.
    assert guess(16)[-1] == THROTTLED


@pytest.mark.parametrize(
    ("options", "hint"),
    [({}, str(TIMEOUTS)), ({"timeout": 1}, "{'connect_timeout': 1}"), (TIMEOUTS, None)],
)
def test_a_check_names_the_missing_time_outs(settings, options, hint):
    configure(settings, OPTIONS=options)
    hints = [each.hint for each in checks.run_checks() if each.id == "schoolsoft_auth.W015"]
    assert [text.partition(": ")[2] for text in hints] == ([hint] if hint else [])


def test_a_school_list_of_the_real_size_fits_in_one_item(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    schoolsoft.schools += [
        (f"Exempelskolan för årskurs F till 9 i Provköping {n}", f"exempelkommun{n // 3}", n + 1)
        for n in range(3400)
    ]
    for _ in range(2):
        page = client.get("/accounts/schools/", {"q": "provkoping 3399"})
        assert [str(item.school) for item in page.context["results"]] == ["exempelkommun1133:3400"]
        configure(settings)
    assert schoolsoft.steps() == ["schools"]
