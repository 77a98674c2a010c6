"""When a tenant hangs, calls there fail at once."""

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

from .tools import LUNCH, background, connect, errors, log_in, run

HANG = "drip_headers"


@pytest.fixture
def pupils(schoolsoft, settings):
    clients = [client_for(schoolsoft.sign_in(username=n)) for n in ("student", "sibling")]
    settings.SCHOOLSOFT_TIMEOUT = 0.2
    return clients


def is_tried(client, path=LUNCH, **arguments):
    """Whether a call, which is expected to fail, is tried."""
    with pytest.raises(Unavailable) as caught:
        getattr(client, "api", client).get(path, **arguments)
    return "Not tried" not in str(caught.value)


@pytest.fixture
def outage(schoolsoft, pupils, settings):
    """It has begun, and SchoolSoft is well again, but the site does not know yet."""
    schoolsoft.fail(how=HANG, times=3)
    assert all(is_tried(pupils[number]) for number in (0, 1, 0))
    settings.SCHOOLSOFT_TIMEOUT = 10
    schoolsoft.calls.clear()


def end_the_pause(schoolsoft):
    cache.delete(circuit_breaker.CircuitBreaker(f"{schoolsoft.url}/sandbox/").next_trial_key)


def test_every_kind_of_call_fails_at_once(client, schoolsoft, pupils, outage):
    account = pupils[0].account
    client.force_login(account.user)
    page = client.get("/lunch/")
    assert (page.status_code, 20 < int(page["Retry-After"]) <= 30) == (503, True)
    with pytest.raises(Unavailable):
        pupils[0].refresh()
    assert errors(log_in(client)) == ["unavailable"]
    assert (schoolsoft.calls, account.row.get().lease_count) == ([], 0)
    assert client.get("/token/").status_code == 200


def test_another_tenant_is_not_touched(schoolsoft, outage, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    schoolsoft.add("elsewhere", school="example")
    assert authenticate(username="elsewhere", password="sandbox", school="example")


def test_one_persons_time_outs_begin_nothing(schoolsoft, pupils):
    schoolsoft.fail(how=HANG)
    assert [is_tried(pupils[n]) for n in (0, 0, 0, 0, 1, 1)] == [True] * 5 + [False]


def test_an_answer_between_them_starts_the_count_again(schoolsoft, pupils):
    for how, times in [(HANG, 2), (503, 1), (HANG, 2), (503, 1)]:
        schoolsoft.fail(how=how, times=times)
    assert all(is_tried(pupils[n % 2], timeout=10 if n % 3 == 2 else None) for n in range(6))


@pytest.mark.parametrize(
    ("how", "arguments"),
    [(503, {"timeout": 10}), ("cut", {"timeout": 10}), (HANG, {"timeout": 0.1})],
)
def test_quick_errors_and_short_patience_do_not_count(schoolsoft, pupils, how, arguments):
    schoolsoft.fail(how=how)
    assert all(is_tried(pupils[number % 2], **arguments) for number in range(4))


def test_sign_ins_count_too(client, schoolsoft, pupils):
    schoolsoft.fail(how=HANG)
    for name in ("student", "sibling", "student", "sibling"):
        assert errors(log_in(client, name)) == ["unavailable"]
    assert len(schoolsoft.calls) == 3


def test_it_ends_by_itself_with_one_line_at_each_end(schoolsoft, pupils, caplog, monkeypatch):
    monkeypatch.setattr(circuit_breaker, "TRIAL_INTERVAL", 1)
    schoolsoft.fail(how=HANG, times=4)
    assert [is_tried(pupils[n % 2]) for n in range(4)] == [True, True, True, False]
    time.sleep(1.05)
    assert [is_tried(pupils[0]) for _ in range(2)] == [True, False]
    time.sleep(1.05)
    assert all(pupil.api.get(LUNCH, timeout=10).ok for pupil in pupils)
    lines = [record.getMessage().split("/ ")[1][:9] for record in caplog.records]
    assert lines == ["hangs; ca", "no longer"]


@pytest.mark.django_db(transaction=True)
def test_there_is_one_trial_at_a_time(schoolsoft, pupils, outage):
    end_the_pause(schoolsoft)
    with background() as begin, schoolsoft.hold("data") as wait_for_call:
        trial = begin(lambda: pupils[0].api.get(LUNCH))
        wait_for_call()
        assert not is_tried(pupils[1], timeout=0.2)
    assert trial.result().ok
    assert pupils[1].api.get(LUNCH, timeout=10).ok


def test_an_impatient_trial_leaves_the_next_to_try(schoolsoft, pupils, outage):
    end_the_pause(schoolsoft)
    schoolsoft.fail(how=HANG, times=1)
    assert is_tried(pupils[0], timeout=0.1)
    assert pupils[1].api.get(LUNCH, timeout=10).ok


def test_neither_the_doctor_nor_a_test_waits_for_it(schoolsoft, pupils, outage, monkeypatch):
    monkeypatch.setattr(getpass, "getpass", lambda prompt: "sandbox")
    run("schoolsoft_doctor", "--username=student")
    assert "refresh" in schoolsoft.steps()
    schoolsoft.recover()
    assert pupils[0].api.get(LUNCH, timeout=10).ok


def test_a_provider_fails_fast_too(client, schoolsoft, provider, pupils, settings):
    lines, settings.SCHOOLSOFT_TIMEOUT = [], 10
    for pupil in pupils:
        client.force_login(pupil.account.user)
        connect(client, provider)
        lines.append(connection_for(pupil.account.user, "sample"))
    provider.fail(how=HANG)
    settings.SCHOOLSOFT_TIMEOUT = 0.2
    path = "api/oauth/userinfo"
    assert [is_tried(lines[n % 2], path) for n in range(4)] == [True] * 3 + [False]
    assert pupils[0].api.get(LUNCH, timeout=10).ok
    provider.recover()
    assert lines[0].get(path, timeout=10).ok


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("backend", ["db.DatabaseCache", "dummy.DummyCache"])
def test_a_cache_that_cannot_hold_it_leaves_it_to_the_process(
    schoolsoft, pupils, settings, request, backend
):
    cache = {"BACKEND": f"django.core.cache.backends.{backend}", "LOCATION": "outages"}
    settings.CACHES = {"default": cache}
    call_command("createcachetable")
    request.addfinalizer(lambda: connection.cursor().execute("DROP TABLE IF EXISTS outages"))
    schoolsoft.fail(how=HANG)
    with transaction.atomic():
        assert all(is_tried(pupils[number]) for number in (0, 1, 0))
        transaction.set_rollback(True)
    assert not is_tried(pupils[1])


def test_a_cache_that_is_down_stops_nothing(schoolsoft, pupils, settings):
    backend = "django.core.cache.backends.redis.RedisCache"
    settings.CACHES = {"default": {"BACKEND": backend, "LOCATION": "redis://127.0.0.1:9"}}
    schoolsoft.fail(how=HANG, times=3)
    assert all(is_tried(pupils[number]) for number in (0, 1, 0))
    assert pupils[0].api.get(LUNCH, timeout=10).ok


@pytest.mark.django_db(transaction=True)
def test_a_patient_trial_does_not_keep_the_tenant_closed(schoolsoft, pupils, outage):
    end_the_pause(schoolsoft)
    with background() as begin, schoolsoft.hold("data") as wait_for_call:
        begin(lambda: pupils[0].api.get(LUNCH, timeout=300))
        wait_for_call()
        with pytest.raises(Unavailable) as caught:
            pupils[1].api.get(LUNCH, timeout=1)
    assert caught.value.retry_after <= 30
