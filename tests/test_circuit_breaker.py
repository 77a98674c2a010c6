"""The circuit breaker opens when calls to a tenant time out. Further calls then fail at once."""

import getpass
import time

import pytest
from django.contrib.auth import authenticate
from django.core.cache import cache
from django.core.management import call_command
from django.db import connection, transaction

from schoolsoft_auth import circuit_breaker
from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import Unavailable
from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.oauth2.models import Connection

from .tools import LUNCH, allow_trial_call, background, connect, errors, log_in, run

TIME_OUT = "drip_headers"


@pytest.fixture
def pupils(schoolsoft, settings):
    schoolsoft.sibling.org_id = schoolsoft.student.org_id
    clients = [client_for(schoolsoft.sign_in(username=n)) for n in ("student", "sibling")]
    settings.SCHOOLSOFT_TIMEOUT = 0.2
    return clients


def is_sent(client, path=LUNCH, **arguments):
    """Make a call that must fail. Return False if the circuit breaker stopped it being sent."""
    with pytest.raises(Unavailable) as caught:
        getattr(client, "api", client).get(path, **arguments)
    return "Not tried" not in str(caught.value)


@pytest.fixture
def open_breaker(schoolsoft, pupils, settings):
    """Open the circuit breaker. SchoolSoft has recovered, but no trial call has been made yet."""
    schoolsoft.fail(how=TIME_OUT, times=3)
    assert all(is_sent(pupils[number]) for number in (0, 1, 0))
    settings.SCHOOLSOFT_TIMEOUT = 10
    schoolsoft.calls.clear()


def test_an_open_breaker_fails_every_call_at_once(client, schoolsoft, pupils, open_breaker):
    account = pupils[0].account
    client.force_login(account.user)
    page = client.get("/lunch/")
    assert (page.status_code, 20 < int(page["Retry-After"]) <= 30) == (503, True)
    with pytest.raises(Unavailable):
        pupils[0].refresh()
    assert errors(log_in(client)) == ["unavailable"]
    assert (schoolsoft.calls, account.row.get().lease_count) == ([], 0)
    assert client.get("/token/").status_code == 200


def test_an_open_breaker_does_not_affect_another_tenant(schoolsoft, open_breaker, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    schoolsoft.add("elsewhere", school="example")
    assert authenticate(username="elsewhere", password="sandbox", school="example")


def test_one_persons_timeouts_do_not_open_the_breaker(schoolsoft, pupils):
    schoolsoft.fail(how=TIME_OUT)
    assert [is_sent(pupils[n]) for n in (0, 0, 0, 0, 1, 1)] == [True] * 5 + [False]


def test_any_reply_resets_the_timeout_count(schoolsoft, pupils):
    for how, times in [(TIME_OUT, 2), (503, 1), (TIME_OUT, 2), (503, 1)]:
        schoolsoft.fail(how=how, times=times)
    assert all(is_sent(pupils[n % 2], timeout=10 if n % 3 == 2 else None) for n in range(6))


@pytest.mark.parametrize(
    ("how", "arguments"),
    [(503, {"timeout": 10}), ("cut", {"timeout": 10}), (TIME_OUT, {"timeout": 0.1})],
)
def test_quick_errors_and_short_timeouts_do_not_open_the_breaker(
    schoolsoft, pupils, how, arguments
):
    schoolsoft.fail(how=how)
    assert all(is_sent(pupils[number % 2], **arguments) for number in range(4))


def test_sign_in_timeouts_open_the_breaker(client, schoolsoft, pupils):
    schoolsoft.fail(how=TIME_OUT)
    for name in ("student", "sibling", "student", "sibling"):
        assert errors(log_in(client, name)) == ["unavailable"]
    assert len(schoolsoft.calls) == 3


def test_the_breaker_closes_by_itself_and_logs_opening_and_closing_once(
    schoolsoft, pupils, caplog, monkeypatch
):
    monkeypatch.setattr(circuit_breaker, "TRIAL_INTERVAL", 1)
    schoolsoft.fail(how=TIME_OUT, times=4)
    assert [is_sent(pupils[n % 2]) for n in range(4)] == [True, True, True, False]
    time.sleep(1.05)
    assert [is_sent(pupils[0]) for _ in range(2)] == [True, False]
    time.sleep(1.05)
    assert all(pupil.api.get(LUNCH, timeout=10).ok for pupil in pupils)
    lines = [record.getMessage().split("/ ")[1][:9] for record in caplog.records]
    assert lines == ["hangs; ca", "no longer"]


@pytest.mark.django_db(transaction=True)
def test_there_is_one_trial_at_a_time(schoolsoft, pupils, open_breaker):
    allow_trial_call(schoolsoft)
    with background() as begin, schoolsoft.hold("data") as wait_for_call:
        trial = begin(lambda: pupils[0].api.get(LUNCH))
        wait_for_call()
        assert not is_sent(pupils[1], timeout=0.2)
    assert trial.result().ok
    assert pupils[1].api.get(LUNCH, timeout=10).ok


def test_a_trial_with_a_short_timeout_allows_another_trial_at_once(
    schoolsoft, pupils, open_breaker
):
    allow_trial_call(schoolsoft)
    schoolsoft.fail(how=TIME_OUT, times=1)
    assert is_sent(pupils[0], timeout=0.1)
    assert pupils[1].api.get(LUNCH, timeout=10).ok


def test_the_doctor_and_sandbox_recover_do_not_wait_for_the_breaker(
    schoolsoft, pupils, open_breaker, monkeypatch
):
    monkeypatch.setattr(getpass, "getpass", lambda prompt: "sandbox")
    run("schoolsoft_doctor", "--username=student")
    assert "refresh" in schoolsoft.steps()
    schoolsoft.recover()
    assert pupils[0].api.get(LUNCH, timeout=10).ok


def test_an_oauth2_provider_has_its_own_breaker(client, schoolsoft, provider, pupils, settings):
    oauth_clients, settings.SCHOOLSOFT_TIMEOUT = [], 10
    for pupil in pupils:
        client.force_login(pupil.account.user)
        connect(client, provider)
        oauth_clients.append(connection_for(pupil.account.user, "sample"))
    provider.fail(how=TIME_OUT)
    settings.SCHOOLSOFT_TIMEOUT = 0.2
    path = "api/oauth/userinfo"
    assert [is_sent(oauth_clients[n % 2], path) for n in range(4)] == [True] * 3 + [False]
    assert pupils[0].api.get(LUNCH, timeout=10).ok
    provider.recover()
    assert oauth_clients[0].get(path, timeout=10).ok


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("backend", ["db.DatabaseCache", "dummy.DummyCache"])
def test_the_breaker_uses_local_memory_with_a_database_or_dummy_cache(
    schoolsoft, pupils, settings, request, backend
):
    cache = {"BACKEND": f"django.core.cache.backends.{backend}", "LOCATION": "breaker_cache"}
    settings.CACHES = {"default": cache}
    call_command("createcachetable")
    request.addfinalizer(lambda: connection.cursor().execute("DROP TABLE IF EXISTS breaker_cache"))
    schoolsoft.fail(how=TIME_OUT)
    with transaction.atomic():
        assert all(is_sent(pupils[number]) for number in (0, 1, 0))
        transaction.set_rollback(True)
    assert not is_sent(pupils[1])


def test_a_cache_that_is_down_does_not_stop_calls(schoolsoft, pupils, settings):
    backend = "django.core.cache.backends.redis.RedisCache"
    settings.CACHES = {"default": {"BACKEND": backend, "LOCATION": "redis://127.0.0.1:9"}}
    schoolsoft.fail(how=TIME_OUT, times=3)
    assert all(is_sent(pupils[number]) for number in (0, 0, 0))
    assert pupils[0].api.get(LUNCH, timeout=10).ok


@pytest.mark.django_db(transaction=True)
def test_a_trial_with_a_long_timeout_does_not_delay_the_next_trial(
    schoolsoft, pupils, open_breaker
):
    allow_trial_call(schoolsoft)
    with background() as begin, schoolsoft.hold("data") as wait_for_call:
        begin(lambda: pupils[0].api.get(LUNCH, timeout=300))
        wait_for_call()
        with pytest.raises(Unavailable) as caught:
            pupils[1].api.get(LUNCH, timeout=1)
    assert caught.value.retry_after <= 30


@pytest.mark.django_db(transaction=True)
def test_tokens_that_a_trial_refresh_cannot_store_are_still_revoked(client, student, provider):
    connect(client, provider)
    oauth = connection_for(student, "sample")
    cache.set(circuit_breaker.CircuitBreaker(f"{provider.url}/").open_key, 1)
    with background() as begin, provider.hold("refresh") as wait_for_call:
        begin(oauth.refresh)
        wait_for_call()
        Connection.objects.update(state="disconnected", revision="other")
    assert provider.steps()[-3:] == ["refresh", "revoke", "revoke"]
