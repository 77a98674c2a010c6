"""An explicit refusal from SchoolSoft erases a token. An unclear reply puts it in doubt."""

import re

import pytest
from django.test import Client

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import (
    ProtocolError,
    ReauthenticationRequired,
    SchoolSoftError,
    Unavailable,
)
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import UPDATE_THE_APP, ago, log_in, run, who

GATEWAY = {"how": 401, "body": {"message": "Unauthorized"}}


@pytest.mark.parametrize(
    ("how", "body", "error", "verdict"),
    [
        (401, {"message": "Unauthorized"}, ReauthenticationRequired, "doubt"),
        (400, b"", ReauthenticationRequired, "doubt"),
        (401, "<html>", ProtocolError, "doubt"),
        (403, b"", ProtocolError, "doubt"),
        (404, b"", ProtocolError, "doubt"),
        (405, b"", ProtocolError, "doubt"),
        (403, {"userMessage": "Underhåll"}, ProtocolError, "doubt"),
        (200, {"userMessage": "Underhåll"}, ProtocolError, "doubt"),
        ("redirect", None, ProtocolError, "doubt"),
        ("html", None, ProtocolError, "doubt"),
        ("huge", None, ProtocolError, "doubt"),
        (400, {"userMessage": "Fel"}, ReauthenticationRequired, "doubt"),
        (404, {"userMessage": "Fel"}, ReauthenticationRequired, "doubt"),
        (200, {"userMessage": "Ingen aktiv inloggnings-session"}, ReauthenticationRequired, "dead"),
        (403, {"userMessage": "Vi kunde inte hitta användaren"}, ReauthenticationRequired, "dead"),
        (401, {"userMessage": "Ingen klient"}, ProtocolError, "nothing"),
        (503, {"userMessage": "Vi kunde inte hitta användaren"}, Unavailable, "nothing"),
        (501, b"", Unavailable, "nothing"),
    ],
)
def test_each_failed_refresh_leaves_the_grant_dead_in_doubt_or_unchanged(
    client, schoolsoft, student, how, body, error, verdict
):
    schoolsoft.fail("refresh", how, body=body, times=1)
    with pytest.raises(error):
        client_for(student).refresh()
    account = SchoolSoftAccount.objects.get()
    found = "dead" if account.state == "dead" else "doubt" if account.in_doubt_since else "nothing"
    assert (found, who(client) == student.username) == (verdict, verdict != "dead")


def refresh_expecting_error(grant_case):
    with pytest.raises(SchoolSoftError):
        grant_case.client().refresh()
    return grant_case.grant()


def test_a_success_clears_the_doubt(grant_case):
    grant_case.server.fail("refresh", **GATEWAY, times=2)
    assert (
        refresh_expecting_error(grant_case).in_doubt_since
        == refresh_expecting_error(grant_case).in_doubt_since
    )
    assert grant_case.grant().in_doubt_since
    assert grant_case.client().refresh()
    assert grant_case.grant().in_doubt_since is None


def test_a_valid_token_is_used_while_the_grant_is_in_doubt(grant_case):
    grant_case.expire(seconds_ago=-30)
    grant_case.server.fail("refresh", **GATEWAY)
    assert grant_case.token_client().get(grant_case.path).status_code == 200
    assert grant_case.grant().in_doubt_since


@pytest.mark.parametrize(
    ("doubted", "refreshed", "fault", "state"),
    [
        (6.9, 9, GATEWAY, "active"),
        (7, 9, GATEWAY, "dead"),
        (7, 9, {"how": "html"}, "dead"),
        (8, 9, {"how": 503}, "active"),
        # The previous release refreshed this grant without clearing doubted_at.
        (8, 1, GATEWAY, "active"),
    ],
)
def test_a_week_of_doubt_ends_a_grant(grant_case, doubted, refreshed, fault, state):
    grant_case.grant().row.update(doubted_at=ago(days=doubted), refreshed_at=ago(days=refreshed))
    grant_case.server.fail("refresh", **fault)
    grant = refresh_expecting_error(grant_case)
    assert (grant.state, bool(grant.refresh_token)) == (state, state == "active")


def test_the_error_page_for_a_grant_in_doubt_offers_sign_in_first(grant_case, client):
    grant_case.expire()
    grant_case.server.fail("refresh", "html")
    page = client.get("/unmarked/token/" + grant_case.query)
    first = re.search(r'<(?:a class="button" href|form method="post" action)="([^"?]*)', page.text)
    way_in = "/connections/sample/connect/" if grant_case.query else "/accounts/login/"
    assert (page.status_code, first[1]) == (503, way_in)


def test_the_admin_shows_since_when_a_grant_is_in_doubt(grant_case, admin_client):
    meta = grant_case.model._meta
    page = f"/admin/{meta.app_label}/{meta.model_name}/?status=in_doubt"
    assert "In doubt since" not in admin_client.get(page).text
    grant_case.server.fail("refresh", **GATEWAY)
    refresh_expecting_error(grant_case)
    assert "In doubt since" in admin_client.get(page).text


def test_days_of_a_forced_update_erase_nobodys_tokens(
    client, schoolsoft, student, admin_client, caplog
):
    schoolsoft.fail("refresh", **UPDATE_THE_APP)
    selected = {"action": "refresh_now", "_selected_action": student.schoolsoft_account.pk}
    for day in range(1, 4):
        schoolsoft.expire_token(student)
        assert client.get("/token/").status_code == 302
        assert not run("schoolsoft_refresh", "--older-than=0")[0]
        admin_client.post("/admin/schoolsoft_auth/schoolsoftaccount/", selected)
        SchoolSoftAccount.objects.update(doubted_at=ago(days=day), refreshed_at=ago(days=4))
    warning = next(r.getMessage() for r in caplog.records if r.levelname == "WARNING")
    assert ("“Uppdatera appen”" in warning, "dead_token_messages" in warning) == (True, True)
    assert schoolsoft.steps() == ["refresh"] * 9
    schoolsoft.recover()
    assert client.get("/lunch/").status_code == 200


@pytest.mark.parametrize("is_link", [False, True])
@pytest.mark.parametrize("is_in_doubt", [False, True])
def test_a_sign_in_that_replaces_a_token_in_doubt_ends_older_sessions(
    request, client, schoolsoft, is_link, is_in_doubt
):
    user = request.getfixturevalue("linked" if is_link else "student")
    if is_in_doubt:
        schoolsoft.fail("refresh", **UPDATE_THE_APP)
        with pytest.raises(ReauthenticationRequired):
            client_for(user).refresh()
    log_in(owner := Client())
    assert (who(owner), who(client) == "AnonymousUser") == (user.username, is_in_doubt)


def test_a_new_refresh_token_starts_the_week_again(grant_case):
    grant_case.grant().row.update(doubted_at=ago(days=8), refreshed_at=ago(days=9))
    grant_case.server.fail("refresh", 200, body={"refresh_token": "rotated"}, times=1)
    grant_case.server.fail("refresh", "html")
    for _ in range(2):
        grant = refresh_expecting_error(grant_case)
    assert (grant.state, grant.refresh_token) == ("active", "rotated")
