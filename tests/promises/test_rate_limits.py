"""A 429 opens the circuit breaker, and visitors are told how long to wait."""

import time

import pytest
from django.test import Client
from django.utils.http import http_date

from schoolsoft_auth import health
from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import Unavailable

from ..tools import LUNCH, advance_clock, allow_trial_call, background, connect, log_in


@pytest.fixture
def pupils(schoolsoft):
    people = [schoolsoft.add(f"sample{number}") for number in range(3)]
    return [client_for(schoolsoft.sign_in(username=person)) for person in people]


def limit(server, retry_after="300", **options):
    server.fail(how=429, headers={"Retry-After": retry_after}, **options)


def call(*clients):
    for client in clients:
        with pytest.raises(Unavailable) as caught:
            client.api.get(LUNCH)
    return caught.value


def test_three_different_people_open_the_breaker_for_the_time_asked(
    client, schoolsoft, pupils, caplog, monkeypatch
):
    user = schoolsoft.sign_in(client)
    limit(schoolsoft)
    call(*(pupils[number] for number in (0, 0, 1, 1, 0, 2)))
    assert len(schoolsoft.calls) == 6
    advance_clock(monkeypatch, 100)
    page = client.get("/lunch/")
    assert (page.status_code, 190 < int(page["Retry-After"]) <= 200) == (503, True)
    assert ("Try again in 4 minutes." in page.text, "Sign in again" in page.text) == (True, False)
    form = log_in(Client()).text
    assert ("Try again in 4 minutes." in form, "has not been refused" in form) == (True, True)
    assert (len(schoolsoft.calls), caplog.text.count("limits calls")) == (6, 1)
    assert "limits this site's calls" in str(health.problems()[0])
    assert client_for(user).account.in_doubt_since is None


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("5", 5), ("0", 1), ("86400", 600), ("9" * 5000, 60), ("-1", 60), ("soon", 60), ("", 60)],
    ids=lambda value: str(value)[:9],
)
def test_the_wait_is_at_most_ten_minutes(schoolsoft, pupils, header, seconds):
    limit(schoolsoft, header)
    assert call(pupils[0]).retry_after == seconds


def test_the_wait_can_be_a_date(schoolsoft, pupils):
    limit(schoolsoft, http_date(time.time() + 500))
    assert 400 < call(pupils[0]).retry_after <= 500


def test_refreshes_count_too(schoolsoft, pupils):
    limit(schoolsoft)
    for pupil in pupils * 2:
        with pytest.raises(Unavailable):
            pupil.refresh()
    assert schoolsoft.steps() == ["refresh"] * 3


def test_strangers_neither_count_nor_reset_the_count(schoolsoft, pupils):
    limit(schoolsoft)
    call(*pupils[:2])
    for name in ("one", "two", "three"):
        log_in(Client(), name)
    call(pupils[2], pupils[0])
    assert schoolsoft.steps() == ["data"] * 2 + ["password"] * 3 + ["data"]


def test_a_success_resets_the_count(schoolsoft, pupils):
    for _ in range(2):
        limit(schoolsoft, times=2)
        call(*pupils[:2])
        assert pupils[2].api.get(LUNCH).ok


def test_time_outs_are_counted_apart(schoolsoft, pupils, settings):
    limit(schoolsoft, times=2)
    call(*pupils[:2])
    settings.SCHOOLSOFT_TIMEOUT = 0.2
    schoolsoft.fail(how="drip_headers", times=2)
    call(*pupils[1:])
    settings.SCHOOLSOFT_TIMEOUT = 10
    assert pupils[0].api.get(LUNCH).ok


def test_only_a_signed_in_persons_trial_call_extends_the_wait(schoolsoft, pupils):
    limit(schoolsoft, times=5)
    call(*pupils)
    allow_trial_call(schoolsoft)
    log_in(Client())
    assert "Not tried" not in str(call(pupils[0]))
    assert "Not tried" in str(call(pupils[1]))
    allow_trial_call(schoolsoft)
    assert all(pupil.api.get(LUNCH).ok for pupil in pupils)


def test_a_providers_429_names_the_provider_and_the_wait(client, student, provider):
    limit(provider)
    page = connect(client, provider).text
    assert "Loopwise is busy, and has asked this site to wait. Try again in 5 minutes." in page


def test_the_admin_does_not_call_a_429_a_hang(schoolsoft, pupils, admin_client):
    limit(schoolsoft)
    call(*pupils)
    allow_trial_call(schoolsoft)
    assert "not answering" not in admin_client.get("/admin/schoolsoft_auth/schoolsoftaccount/").text


def test_a_breaker_gives_the_latest_reason(schoolsoft, pupils, settings):
    limit(schoolsoft, times=3)
    call(*pupils)
    allow_trial_call(schoolsoft)
    settings.SCHOOLSOFT_TIMEOUT = 0.1
    schoolsoft.fail(how="drip_headers")
    assert "timed out" in str(call(pupils[0], pupils[1]))
    assert "is not answering" in str(health.problems()[0])


@pytest.mark.parametrize("next_caller", [0, 1])
def test_one_limited_person_does_not_keep_the_school_shut(schoolsoft, pupils, next_caller):
    limit(schoolsoft, times=5)
    call(*pupils)
    for _ in range(2):
        allow_trial_call(schoolsoft)
        assert "Not tried" not in str(call(pupils[0]))
    assert pupils[next_caller].api.get(LUNCH).ok


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("status", [200, 500])
def test_a_call_from_before_the_429s_does_not_close_the_breaker(schoolsoft, pupils, status):
    schoolsoft.answer(LUNCH, [], status=status)
    with background() as begin, schoolsoft.hold("data") as wait_for_call:
        begin(lambda: pupils[0].api.get(LUNCH))
        wait_for_call()
        limit(schoolsoft, times=3)
        for pupil in pupils:
            with pytest.raises(Unavailable):
                pupil.refresh()
    assert "Not tried" in str(call(pupils[0]))


@pytest.mark.parametrize(("header", "seconds"), [("300", "300"), ("86400", "600")])
def test_a_503_passes_its_wait_on_and_opens_no_breaker(client, schoolsoft, pupils, header, seconds):
    schoolsoft.sign_in(client)
    schoolsoft.fail(how=503, headers={"Retry-After": header}, times=5)
    call(*pupils)
    page = client.get("/lunch/")
    assert page["Retry-After"] == seconds
    for text in (page.text, log_in(Client()).text):
        assert f"Try again in {int(seconds) // 60} minutes." in text
    assert pupils[0].api.get(LUNCH).ok


def test_a_limit_on_everyone_goes_on_opening_the_breaker(schoolsoft, pupils):
    limit(schoolsoft)
    call(*pupils)
    for _ in range(5):
        allow_trial_call(schoolsoft)
        schoolsoft.calls.clear()
        call(*pupils * 3)
        assert (len(schoolsoft.calls) <= 3, len(health.problems())) == (True, 1)


@pytest.mark.django_db(transaction=True)
def test_a_time_out_from_before_the_429s_does_not_shorten_their_wait(schoolsoft, pupils, settings):
    settings.SCHOOLSOFT_TIMEOUT = 5
    with background() as begin, schoolsoft.hold("data") as wait_for_call:
        early = [begin(lambda pupil=pupil: pupil.api.get(LUNCH)) for pupil in pupils * 2]
        for _ in early:
            wait_for_call()
        limit(schoolsoft, times=3)
        for pupil in pupils:
            with pytest.raises(Unavailable):
                pupil.refresh()
        assert all("timed out" in str(each.exception()) for each in early)
    assert call(pupils[0]).retry_after > 250
