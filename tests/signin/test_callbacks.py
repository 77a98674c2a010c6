"""Signing in on SchoolSoft's own page, as a student and as a guardian."""

import time
from unittest import mock
from urllib.parse import parse_qs

import pytest
from cryptography.fernet import Fernet
from django.contrib.auth import authenticate
from django.contrib.auth.models import User
from django.test import Client

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import NotAllowed

from ..tools import errors, log_in, start, who

CHILDS_LESSONS = "rest-api/parent/calendar/lessons/week/12"


def assert_offers_to_try_again(page, status=400):
    assert page.status_code == status
    assert 'href="/accounts/login/?next=' in page.text


def test_browser_sign_in_reaches_the_same_user_as_the_password_form(client, schoolsoft, dialect):
    page = start(client, school="sandbox:1", next="/lessons/")
    address, _, query = page.partition("?")
    assert address == f"{schoolsoft.url}/sandbox/react/#/login/student"
    assert (parse_qs(query)["client_id"], parse_qs(query)["orgid"]) == (["eApp"], ["1"])
    assert not schoolsoft.calls
    assert client.get(schoolsoft.approve(page))["Location"] == "/lessons/"
    assert "password" not in schoolsoft.steps()
    assert who(client) == schoolsoft.sign_in().username


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("someone_before", [False, True])
def test_two_tabs_finish_in_either_order(client, schoolsoft, order, someone_before):
    if someone_before:
        schoolsoft.sign_in(client, "sibling")
    tabs = [(target, start(client, next=target)) for target in ("/one/", "/two/")]
    for target, page in tabs[::order]:
        assert client.get(schoolsoft.approve(page))["Location"] == target


def test_browser_sign_in_works_after_the_session_has_been_ended(client, schoolsoft, student):
    student.schoolsoft_account.disconnect()
    back = schoolsoft.approve(start(client))
    assert who(client) == "AnonymousUser"  # Meanwhile, another tab finds the session ended.
    assert client.get(back).status_code == 302


@pytest.mark.parametrize("first_fails", [False, True])
def test_a_callback_is_good_for_one_use(client, schoolsoft, first_fails):
    back = schoolsoft.approve(start(client))
    schoolsoft.fail(times=int(first_fails))
    assert client.get(back).status_code == (503 if first_fails else 302)
    if first_fails:
        assert_offers_to_try_again(client.get(back))
    else:
        assert client.get(back)["Location"] == "/plain/"
    assert schoolsoft.steps().count("token") == 1


def test_a_callback_that_is_late_cancelled_or_elsewhere_makes_no_call(client, schoolsoft):
    back = schoolsoft.approve(start(client))
    start(other := Client())
    for browser in (Client(), other):
        assert_offers_to_try_again(browser.get(back))
    with mock.patch.object(time, "time", return_value=time.time() + 601):
        assert_offers_to_try_again(client.get(back))
    cancelled = schoolsoft.approve(start(client)).replace("code=", "error=")
    assert_offers_to_try_again(client.get(cancelled))
    for query in ({}, {"state": "å", "code": "x"}):
        assert_offers_to_try_again(client.get("/accounts/callback/", query))
    assert (schoolsoft.calls, who(client)) == ([], "AnonymousUser")


def test_another_browsers_code_fails_the_pkce_check(client, schoolsoft):
    code, state = schoolsoft.approve(start(Client())), schoolsoft.approve(start(client))
    assert_offers_to_try_again(client.get(f"{code.partition('&')[0]}&{state.partition('&')[2]}"))
    assert not User.objects.exists()


def test_with_only_browser_sign_in_allowed_no_route_forwards_a_password(
    client, schoolsoft, settings, local_user
):
    settings.SCHOOLSOFT_LOGIN_METHODS = ["browser"]
    fields = {"username": "student", "password": "sandbox"}
    assert 'type="password"' not in client.get("/accounts/login/").text
    assert errors(log_in(client)) == ["not_allowed"]
    assert authenticate(**fields) is None
    for url in ("/api/login", "/api/v2/initiate"):
        assert client.post(url, fields, content_type="application/json").status_code == 403
    client.force_login(local_user)
    client.post("/accounts/connect/", fields | {"local_password": "local-password"})
    assert not schoolsoft.calls


@pytest.mark.parametrize(
    ("name", "value", "fields", "code"),
    [
        ("LOGIN_METHODS", ["password"], {}, "not_allowed"),
        ("ROLES", ["student"], {"role": "guardian"}, "wrong_role"),
        ("ROLES", ["student"], {"role": "staff"}, "invalid_choice"),
        ("SCHOOLS", ["example"], {"school": "sandbox"}, "school_not_allowed"),
    ],
)
def test_start_refuses_what_is_not_allowed(client, schoolsoft, settings, name, value, fields, code):
    setattr(settings, f"SCHOOLSOFT_{name}", value)
    page = client.post("/accounts/start/", fields)
    assert errors(page) == [code]
    assert 'role="alert"' in page.text


def test_a_guardian_has_cookies_for_each_child(client, schoolsoft, dialect):
    page = start(client, role="guardian")
    assert "#/login/parent?client_id=vApp" in page
    client.get(schoolsoft.approve(page, "guardian"))
    guardian = client_for(User.objects.get())
    assert [(c.student_id, c.last_name, c.org_id) for c in guardian.children] == [
        (1001, "Student", 1),
        (1002, "Sibling", 2),
    ]
    clients = [
        guardian,
        guardian.for_child("1002"),
        guardian.for_child(1001),
        guardian.for_child(1002),
    ]
    groups = [each.web.get(CHILDS_LESSONS).json()[0]["teachingGroup"] for each in clients]
    assert groups == ["Group 1001", "Group 1002"] * 2
    assert schoolsoft.steps().count("cookies") == 2
    assert guardian.refresh()


@pytest.mark.parametrize("username", ["guardian", "student"])
def test_someone_elses_child_is_refused(schoolsoft, username):
    stranger = schoolsoft.add("stranger")
    with pytest.raises(NotAllowed, match="not one of your children"):
        client_for(schoolsoft.sign_in(username=username)).for_child(stranger.id)
    assert not schoolsoft.calls


@pytest.mark.parametrize("narrowed_afterwards", [False, True])
def test_a_guardian_sees_only_children_at_allowed_schools(
    client, schoolsoft, settings, narrowed_afterwards
):
    if not narrowed_afterwards:
        settings.SCHOOLSOFT_SCHOOLS = ["sandbox:2"]
    client.get(schoolsoft.approve(start(client, role="guardian"), "guardian"))
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:2"]
    guardian = client_for(User.objects.get())
    assert [child.student_id for child in guardian.children] == [1002]
    assert guardian.web.get(CHILDS_LESSONS).json()[0]["teachingGroup"] == "Group 1002"
    with pytest.raises(NotAllowed):
        guardian.for_child(1001)


def test_a_guardian_with_no_allowed_child_is_refused(client, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:3"]
    assert_offers_to_try_again(
        client.get(schoolsoft.approve(start(client, role="guardian"), "guardian")), 403
    )
    assert not User.objects.exists()


def test_a_students_token_on_the_guardian_path_is_told_about_the_role(client, schoolsoft):
    page = client.get(schoolsoft.approve(start(client, role="guardian"), "student"))
    assert (page.status_code, "student or guardian" in page.text) == (403, True)
    assert not User.objects.exists()


def test_a_guardians_password_is_not_sent(client, schoolsoft):
    assert "Guardians sign in on" in log_in(client, "guardian", role="guardian").text
    assert not schoolsoft.calls


def test_a_guardians_token_on_the_student_path_gets_a_hint(client, schoolsoft):
    assert "If you are a guardian" in client.get(schoolsoft.approve(start(client), "guardian")).text
    assert not User.objects.exists()


def test_trying_again_keeps_the_role(client, schoolsoft):
    back = schoolsoft.approve(start(client, role="guardian"), "guardian")
    assert "role=guardian" in client.get(back.replace("code=", "error=")).text


def test_a_sign_in_that_began_under_a_retired_key_blocks_no_other(client, schoolsoft, settings):
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    older = schoolsoft.approve(start(client))
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    newer = schoolsoft.approve(start(client))
    assert [client.get(url).status_code for url in (older, newer)] == [400, 302]


def test_there_is_no_hint_unless_the_token_is_shown_to_be_a_guardians(client, schoolsoft):
    back = schoolsoft.approve(start(client), "guardian")
    schoolsoft.fail("identity", 503)
    page = client.get(back)
    assert (schoolsoft.steps()[-1], "If you are a guardian" in page.text) == ("identity", False)
