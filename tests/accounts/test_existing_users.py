"""Users whom the site itself has created or hidden."""

import pytest
from django.contrib.auth.models import User
from django.test import Client

from schoolsoft_auth.backends import SchoolSoftBackend
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import errors, log_in, refuse_refresh, start, who

STUDENT = {"username": "student", "password": "sandbox"}


class RosterBackend(SchoolSoftBackend):
    def get_or_create_user(self, identity):
        return User.objects.get(username="student")

    def user_has_second_factor(self, user):
        return user.last_name == "Protected"


@pytest.fixture
def roster_user(schoolsoft, settings):
    """Return a user whose password is the empty string, as create() leaves it."""
    settings.AUTHENTICATION_BACKENDS = [
        "django.contrib.auth.backends.ModelBackend",
        f"{__name__}.RosterBackend",
    ]
    return User.objects.create(username="student")


def test_a_roster_user_can_use_djangos_form_and_gets_a_name_but_no_address(client, roster_user):
    assert client.post("/stock/", STUDENT).status_code == 302
    user = User.objects.get()
    assert (user.get_full_name(), user.email, user.password) == ("Sample Student", "", "")


def test_a_roster_user_with_a_second_factor_is_still_refused(client, roster_user):
    User.objects.update(last_name="Protected")
    assert errors(log_in(client)) == ["second_factor_required"]


def test_a_roster_users_ended_session_is_not_revived(client, schoolsoft, roster_user):
    log_in(client)
    refuse_refresh(schoolsoft, roster_user)
    log_in(Client())
    assert who(client) == "AnonymousUser"


def test_a_roster_user_is_not_asked_for_a_password_that_they_lack(client, roster_user):
    client.force_login(roster_user)
    assert "Set a password" in client.get("/accounts/connect/", follow=True).text


def test_a_soft_deleted_user_is_refused_with_a_reason(client, schoolsoft, monkeypatch):
    revision = schoolsoft.sign_in().schoolsoft_account.revision
    manager = type(User.objects)
    plain = manager.get_queryset
    monkeypatch.setattr(manager, "get_queryset", lambda self: plain(self).none())
    assert errors(log_in(client)) == ["inactive"]
    assert client.post("/api/login", STUDENT, "application/json").json()["error"] == "inactive"
    assert "is inactive" in client.get(schoolsoft.approve(start(client))).text
    assert SchoolSoftAccount.objects.get().revision == revision
