"""The app works with django-axes."""

import pytest
from axes.models import AccessAttempt
from django.test import Client

from ...tools import ago, log_in, who

STUDENT = {"username": "student", "password": "sandbox"}


@pytest.mark.parametrize("url", ["/accounts/login/", "/api/login", "/api/v2/initiate"])
def test_a_lock_out_stops_the_right_password_too(client, schoolsoft, url):
    def post(fields):
        return client.post(url, fields, *["application/json"] * url.startswith("/api/"))

    for _ in range(3):
        post(STUDENT | {"password": "wrong"})
    assert len(schoolsoft.calls) == 3
    assert post(STUDENT | {"username": " Student "}).status_code == 429
    assert (post(STUDENT).status_code, who(client), len(schoolsoft.calls)) == (
        429,
        "AnonymousUser",
        3,
    )


@pytest.mark.parametrize(("by_default", "status"), [(True, 429), (False, 302)])
def test_the_recipe_keeps_typos_from_locking_a_school_out(schoolsoft, settings, by_default, status):
    if by_default:
        settings.AXES_LOCKOUT_PARAMETERS = ["ip_address"]
    for name in ("one", "two", "three"):
        log_in(Client(), name)
    assert log_in(Client()).status_code == status


def test_the_recipe_lets_a_lock_out_expire(schoolsoft):
    for _ in range(3):
        log_in(Client(), password="wrong")
    assert log_in(Client()).status_code == 429
    AccessAttempt.objects.update(attempt_time=ago(minutes=16))
    assert log_in(Client()).status_code == 302


def test_axes_does_not_store_the_local_password(client, schoolsoft, local_user, settings):
    client.force_login(local_user, settings.AUTHENTICATION_BACKENDS[1])
    client.post(
        "/accounts/connect/", STUDENT | {"password": "x", "local_password": "local-password"}
    )
    assert "local-password" not in AccessAttempt.objects.get().post_data
