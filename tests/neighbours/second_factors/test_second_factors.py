"""The app works with django-allauth's MFA and with django-otp."""

import pytest
from allauth.mfa.totp.internal.auth import TOTP, generate_totp_secret
from django.contrib.auth import authenticate
from django.contrib.auth.models import User
from django.core import checks
from django.test import Client
from django.urls import include, path
from django_otp.plugins.otp_totp.models import TOTPDevice

from ...tools import errors, refuse_refresh, who

STUDENT = {"username": "student", "password": "sandbox"}
urlpatterns = [
    path("accounts/", include("allauth.urls")),
    path("accounts/", include("schoolsoft_auth.urls")),
]


@pytest.fixture(params=["allauth", "django-otp"])
def protect(request):
    if request.param == "allauth":
        return lambda user: TOTP.activate(user, generate_totp_secret())
    return lambda user: TOTPDevice.objects.create(user=user)


def test_a_link_gives_views_a_token_but_cannot_bypass_the_second_factor(
    client, schoolsoft, local_user, protect
):
    protect(local_user)
    client.force_login(local_user)
    client.post("/schoolsoft/connect/", STUDENT | {"local_password": "local-password"})
    assert client.get("/lessons/").status_code == 200
    stranger = Client()
    assert errors(stranger.post("/schoolsoft/login/", STUDENT)) == ["second_factor_required"]
    back = schoolsoft.approve(stranger.post("/schoolsoft/start/")["Location"])
    assert stranger.get(back).status_code == 403
    assert stranger.post("/api/login", STUDENT, "application/json").status_code == 403
    stranger.post("/accounts/login/", {"login": "student", "password": "sandbox"})
    assert (authenticate(**STUDENT), who(stranger)) == (None, "AnonymousUser")

    refuse_refresh(schoolsoft, local_user)
    session = dict(client.session)
    assert client.post("/schoolsoft/login/", STUDENT).status_code == 302
    assert (client.get("/lessons/").status_code, dict(client.session)) == (200, session)


def test_a_user_created_by_the_app_can_sign_in_despite_a_second_factor(
    schoolsoft, student, protect
):
    protect(student)
    assert authenticate(**STUDENT) == student


def test_a_device_that_is_not_confirmed_does_not_count(client, schoolsoft, local_user):
    TOTPDevice.objects.create(user=local_user, confirmed=False)
    client.force_login(local_user)
    client.post("/schoolsoft/connect/", STUDENT | {"local_password": "local-password"})
    assert authenticate(**STUDENT) == local_user


def test_allauths_form_signs_a_pupil_in_and_keeps_a_local_password(client, schoolsoft, local_user):
    client.post("/accounts/login/", {"login": "LOCAL@example.com", "password": "typo"})
    assert not schoolsoft.calls
    client.post("/accounts/login/", {"login": "student", "password": "sandbox"})
    assert client.get("/lessons/").status_code == 200
    User.objects.get(username=who(client)).schoolsoft_account.disconnect()
    assert who(client) == "AnonymousUser"


def test_the_recipe_gives_no_pupil_a_password(student, local_user, mailoutbox):
    for user in (student, local_user):
        Client().post("/accounts/password/reset/", {"email": user.email})
    assert [mail.to for mail in mailoutbox if "/reset/key/" in mail.body] == [[local_user.email]]


@pytest.mark.parametrize("order", [1, -1])
def test_a_url_prefix_shared_with_allauth_gets_a_warning(settings, monkeypatch, order):
    assert checks.run_checks(tags=["schoolsoft_auth"]) == []
    monkeypatch.setitem(globals(), "urlpatterns", urlpatterns[::order])
    settings.ROOT_URLCONF = __name__
    [message] = checks.run_checks(tags=["schoolsoft_auth"])
    assert "/accounts/login/, /accounts/logout/" in message.msg


@pytest.mark.parametrize("url", ["/verified/", "/averified/"])
@pytest.mark.parametrize("how", ["ended", "ended and renewed elsewhere", "suspended"])
def test_an_ended_session_has_the_attributes_that_django_otp_adds(
    get, client, schoolsoft, local_user, settings, how, url
):
    (browser := Client()).force_login(local_user)
    browser.post("/schoolsoft/connect/", STUDENT | {"local_password": "local-password"})
    client.post("/schoolsoft/login/", STUDENT)
    if how == "suspended":
        settings.SCHOOLSOFT_SCHOOLS = ["example"]
    else:
        refuse_refresh(schoolsoft, local_user)
    if how == "ended and renewed elsewhere":
        Client().post("/schoolsoft/login/", STUDENT)
    assert get(url)["Location"] == f"/accounts/login/?next={url}"
