"""Attaching a SchoolSoft account to a local user."""

import random

import pytest
from asgiref.sync import async_to_sync
from cryptography.fernet import Fernet
from django.contrib.auth.models import User
from django.test import AsyncClient, Client

from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.signals import account_disconnected

from ..tools import ago, errors, groups_of, log_in, refuse_refresh, run, who

URL = "/accounts/connect/"
LOCAL = {"local_password": "local-password"}
BY_PASSWORD = {**LOCAL, "username": "student", "password": "sandbox"}


@pytest.fixture(autouse=True)
def _signed_in_locally(client, schoolsoft, local_user):
    client.force_login(local_user)


@pytest.fixture(params=["password", "browser"])
def connect_account(request, client, schoolsoft):
    def connect_account(**fields):
        if request.param == "password":
            return client.post(URL, BY_PASSWORD | fields)
        response = client.post(URL, LOCAL | fields | {"method": "browser"})
        if response.status_code != 302:
            return response
        return client.get(
            schoolsoft.approve(response["Location"], fields.get("username", "student"))
        )

    return connect_account


def test_connecting_adds_schoolsoft_sign_in_and_leaves_the_user_unchanged(
    connect_account, client, local_user
):
    assert URL in client.get("/accounts/login/").text
    assert connect_account(next="/lunch/")["Location"] == "/lunch/"
    assert client.get("/lunch/").status_code == 200
    log_in(phone := Client())
    user = User.objects.get()
    assert (who(phone), user.email, user.password) == (
        "local",
        local_user.email,
        local_user.password,
    )


def test_connecting_asks_for_the_local_password_first(connect_account, schoolsoft):
    assert [
        errors(connect_account(local_password=guess)) for guess in ["", *"abcde", "local-password"]
    ] == [
        ["required"],
        *[["wrong_local_password"]] * 5,
        ["throttled"],
    ]
    assert not schoolsoft.calls


def test_resubmitting_the_connect_form_redirects_to_next(client, schoolsoft):
    form = BY_PASSWORD | {"next": "/lunch/"}
    assert [client.post(URL, form).get("Location") for _ in range(2)] == ["/lunch/"] * 2
    assert schoolsoft.steps().count("password") == 1


def test_connecting_with_a_long_next_does_not_overfill_a_cookie_session(local_user, settings):
    settings.SESSION_ENGINE = "django.contrib.sessions.backends.signed_cookies"
    (browser := Client()).force_login(local_user)
    target = "/" + "".join(map(chr, random.Random(0).sample(range(0x4E00, 0x9FFF), 1500)))
    assert browser.post(URL, BY_PASSWORD | {"next": target}).status_code == 302
    assert len(browser.cookies["sessionid"].OutputString()) < 4096


def test_connecting_never_replaces_an_existing_link(connect_account, client, schoolsoft):
    waiting = client.post(URL, LOCAL)["Location"]
    connect_account()
    assert client.post(URL, BY_PASSWORD | {"username": "sibling"}).status_code == 403
    assert client.get(schoolsoft.approve(waiting, "sibling")).status_code == 403
    assert SchoolSoftAccount.objects.get().subject == "1001"


def test_another_users_identity_is_refused(connect_account, schoolsoft):
    theirs = schoolsoft.sign_in().schoolsoft_account
    assert "belongs to another user" in connect_account().text
    account = SchoolSoftAccount.objects.get()
    assert (account.user, account.revision) == (theirs.user, theirs.revision)


@pytest.mark.parametrize("right", ["is_staff", "is_superuser"])
def test_administrators_are_refused_unless_the_site_overrides(connect_account, settings, right):
    User.objects.update(**{right: True})
    assert connect_account().status_code == 403
    settings.AUTHENTICATION_BACKENDS = [
        settings.AUTHENTICATION_BACKENDS[0],
        "tests.site.backends.RosterBackend",
    ]
    assert connect_account().status_code == 302


def test_a_connect_callback_is_bound_to_the_user_who_started_it(client, schoolsoft):
    back = schoolsoft.approve(client.post(URL, LOCAL)["Location"])
    log_in(client, "sibling")
    assert client.get(back).status_code == 400
    assert SchoolSoftAccount.objects.get().subject == "1002"


def test_an_anonymous_user_is_sent_to_sign_in():
    assert Client().post(URL, BY_PASSWORD)["Location"] == f"/accounts/login/?next={URL}"


def test_disconnecting_removes_the_link_and_only_its_sessions(connect_account, client, settings):
    settings.SCHOOLSOFT_GROUPS = {"student": ["Pupils"]}
    connect_account()
    phone, tablet, idle = Client(), AsyncClient(), Client()
    log_in(phone), log_in(idle)
    async_to_sync(tablet.post)("/stock/", BY_PASSWORD)
    assert async_to_sync(tablet.get)("/awho/").text == "local"
    client.post("/accounts/disconnect/")
    assert not (SchoolSoftAccount.objects.exists() or User.objects.get().groups.exists())
    assert (who(client), who(phone)) == ("local", "AnonymousUser")
    assert async_to_sync(tablet.get)("/awho/").text == "AnonymousUser"
    connect_account()
    assert who(idle) == "AnonymousUser"


def test_a_dead_link_ends_only_its_own_sessions_for_good(connect_account, client, schoolsoft):
    connect_account()
    log_in(phone := Client())
    schoolsoft.revoke_tokens()
    assert client.get("/lunch/").status_code == 302
    log_in(tablet := Client())
    assert [who(browser) for browser in (client, phone, tablet)] == [
        "local",
        "AnonymousUser",
        "local",
    ]


def test_the_refusal_of_another_users_identity_names_the_next_step(connect_account, schoolsoft):
    schoolsoft.sign_in()
    assert "Ask the site" in connect_account().text
    SchoolSoftAccount.objects.get().delete()
    assert connect_account().status_code == 302


@pytest.mark.parametrize("how", ["dead", "forgotten", "expired"])
def test_a_link_that_has_ended_is_replaced(
    connect_account, client, schoolsoft, local_user, settings, how
):
    settings.SCHOOLSOFT_GROUPS = {"sandbox:1": ["One"], "sandbox:2": ["Two"]}
    connect_account()
    log_in(phone := Client())
    if how == "dead":
        refuse_refresh(schoolsoft, local_user)
    elif how == "forgotten":
        User.objects.update(last_login=ago(days=200))
        run("schoolsoft_refresh", "--forget-after=180")
    else:
        SchoolSoftAccount.objects.update(refresh_token="", expires_at=ago(days=1))
    assert SchoolSoftAccount.objects.get().subject == "1001"
    for page in ("/accounts/login/", "/accounts/account/"):
        assert URL in client.get(page).text
    assert connect_account(username="sibling").status_code == 302
    account = SchoolSoftAccount.objects.get()
    assert (account.user, account.subject, account.is_link) == (local_user, "1002", True)
    assert (groups_of(local_user), who(client), who(phone)) == ({"Two"}, "local", "AnonymousUser")


@pytest.mark.parametrize("how", ["in doubt", "in doubt and expired", "unreadable"])
def test_a_link_that_may_still_work_is_never_replaced(connect_account, client, settings, how):
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    connect_account()
    if how == "unreadable":
        settings.SCHOOLSOFT_ENCRYPTION_KEYS = []
    else:
        SchoolSoftAccount.objects.update(refreshed_at=ago(days=2), doubted_at=ago(days=1))
    if how == "in doubt and expired":
        SchoolSoftAccount.objects.update(refresh_token="", expires_at=ago(days=1))
    assert "already connected" in connect_account(username="sibling").text
    assert SchoolSoftAccount.objects.get().subject == "1001"


def test_a_refused_replacement_keeps_the_old_link(connect_account, schoolsoft, local_user):
    connect_account()
    refuse_refresh(schoolsoft, local_user)
    schoolsoft.sign_in(username="sibling")
    assert "belongs to another user" in connect_account(username="sibling").text
    assert SchoolSoftAccount.objects.get(user=local_user).subject == "1001"


def test_replacing_a_link_from_its_own_session_keeps_that_session(connect_account, client):
    connect_account()
    log_in(client)
    SchoolSoftAccount.objects.update(refresh_token="", expires_at=ago(days=1))
    account_disconnected.connect(receiver := lambda reason, **_: reasons.append(reason))
    reasons = []
    assert connect_account(username="sibling").status_code == 302
    account_disconnected.disconnect(receiver)
    assert (who(client), reasons) == ("local", ["disconnected"])


def test_a_second_tab_that_connects_the_same_account_leads_onward(
    connect_account, client, schoolsoft
):
    waiting = client.post(URL, LOCAL | {"next": "/lunch/"})["Location"]
    client.get(schoolsoft.approve(client.post(URL, LOCAL)["Location"]))
    assert client.get(schoolsoft.approve(waiting))["Location"] == "/lunch/"
    assert connect_account(next="/free/")["Location"] == "/free/"


def test_a_user_who_became_staff_on_the_way_cannot_finish_connecting(client, schoolsoft):
    page = client.post(URL, LOCAL | {"method": "browser"})["Location"]
    User.objects.update(is_staff=True)
    assert "Administrators cannot connect" in client.get(schoolsoft.approve(page)).text
    assert not SchoolSoftAccount.objects.exists()
