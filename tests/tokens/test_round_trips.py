"""The first page of the morning makes no more calls to SchoolSoft than the protocol requires."""

import json

import pytest

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import Unavailable
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import LESSONS, advance_clock, background

HOUR = 3600


def test_yesterdays_cookies_are_replaced_before_they_are_tried(schoolsoft, student, monkeypatch):
    advance_clock(monkeypatch, 16 * HOUR)
    assert client_for(student).web.get(LESSONS).ok
    assert schoolsoft.steps() == ["refresh", "cookies", "data"]


def test_cookies_under_two_hours_old_are_tried(schoolsoft, monkeypatch):
    schoolsoft.cookie_lifetime = 3 * HOUR
    user = schoolsoft.sign_in()
    advance_clock(monkeypatch, 1.9 * HOUR)
    assert client_for(user).web.get(LESSONS).ok
    assert schoolsoft.steps() == ["data"]


def test_cookies_of_unknown_age_are_tried(schoolsoft, student):
    account = SchoolSoftAccount.objects.get()
    account.row.update(cookies_json=json.dumps({"": account.cookies_for(None)}))
    assert client_for(student).web.get(LESSONS).ok
    assert schoolsoft.steps() == ["data"]


@pytest.mark.parametrize("step", ["refresh", "cookies"])
def test_old_cookies_are_used_if_an_outage_prevents_new_ones(schoolsoft, monkeypatch, step):
    schoolsoft.cookie_lifetime = 24 * HOUR
    web = client_for(schoolsoft.sign_in()).web
    advance_clock(monkeypatch, 3 * HOUR)
    schoolsoft.fail(step)
    assert [web.get(LESSONS).ok for _ in range(2)] == [True, True]
    assert schoolsoft.steps()[-3:] == [step, "data", "data"]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("first_child_leaves", [False, True])
def test_a_sign_in_during_a_cookie_exchange_still_gives_live_cookies(
    schoolsoft, first_child_leaves
):
    client = client_for(schoolsoft.sign_in(username="guardian"))
    with background() as begin, schoolsoft.hold("cookies") as wait_for_call:
        cookies = begin(client.cookies)
        wait_for_call()
        children = schoolsoft.guardian.children
        schoolsoft.guardian.children = children[first_child_leaves:]
        schoolsoft.sign_in(username="guardian")
        schoolsoft.guardian.children = children
    assert cookies.result()["JSESSIONID"] == client.cookies()["JSESSIONID"]
    assert client.web.get("rest-api/parent/calendar/lessons/week/12").ok
    assert schoolsoft.steps() == ["cookies", "data"]


def test_a_morning_outage_is_waited_for_only_once(schoolsoft, student, monkeypatch):
    advance_clock(monkeypatch, 16 * HOUR)
    schoolsoft.fail("refresh")
    with pytest.raises(Unavailable, match="refresh step"):
        client_for(student).web.get(LESSONS)
    assert schoolsoft.steps() == ["refresh", "data"]
