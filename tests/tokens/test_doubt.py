"""Only SchoolSoft's own word erases a token."""

import re

import pytest

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import (
    ProtocolError,
    ReauthenticationRequired,
    SchoolSoftError,
    Unavailable,
)
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import ago, who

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
        (400, {"userMessage": "Fel"}, ReauthenticationRequired, "dead"),
        (404, {"userMessage": "Fel"}, ReauthenticationRequired, "dead"),
        (200, {"userMessage": "Ingen aktiv inloggnings-session"}, ReauthenticationRequired, "dead"),
        (403, {"userMessage": "Vi kunde inte hitta användaren"}, ReauthenticationRequired, "dead"),
        (401, {"userMessage": "Ingen klient"}, ProtocolError, "nothing"),
        (503, {"userMessage": "Vi kunde inte hitta användaren"}, Unavailable, "nothing"),
        (501, b"", Unavailable, "nothing"),
    ],
)
def test_verdicts(client, schoolsoft, student, how, body, error, verdict):
    schoolsoft.fail("refresh", how, body=body, times=1)
    with pytest.raises(error):
        client_for(student).refresh()
    account = SchoolSoftAccount.objects.get()
    found = "dead" if account.state == "dead" else "doubt" if account.in_doubt_since else "nothing"
    assert (found, who(client) == student.username) == (verdict, verdict != "dead")


def refresh_in_vain(kind):
    with pytest.raises(SchoolSoftError):
        kind.client().refresh()
    return kind.grant()


def test_a_success_clears_the_doubt(kind):
    kind.server.fail("refresh", **GATEWAY, times=2)
    assert refresh_in_vain(kind).in_doubt_since == refresh_in_vain(kind).in_doubt_since
    assert kind.grant().in_doubt_since
    assert kind.client().refresh()
    assert kind.grant().in_doubt_since is None


def test_a_valid_token_is_used_meanwhile(kind):
    kind.expire(seconds_ago=-30)
    kind.server.fail("refresh", **GATEWAY)
    assert kind.line().get(kind.path).status_code == 200
    assert kind.grant().in_doubt_since


@pytest.mark.parametrize(
    ("doubted", "refreshed", "fault", "state"),
    [
        (6.9, 9, GATEWAY, "active"),
        (7, 9, GATEWAY, "dead"),
        (7, 9, {"how": "html"}, "dead"),
        (8, 9, {"how": 503}, "active"),
        # The release before refreshed it, and left the column as it was.
        (8, 1, GATEWAY, "active"),
    ],
)
def test_a_week_of_doubt_ends_a_grant(kind, doubted, refreshed, fault, state):
    kind.grant().row.update(doubted_at=ago(days=doubted), refreshed_at=ago(days=refreshed))
    kind.server.fail("refresh", **fault)
    grant = refresh_in_vain(kind)
    assert (grant.state, bool(grant.refresh_token)) == (state, state == "active")


def test_the_page_leads_with_signing_in_again(kind, client):
    kind.expire()
    kind.server.fail("refresh", "html")
    page = client.get("/unmarked/token/" + kind.query)
    first = re.search(r'<(?:a class="button" href|form method="post" action)="([^"?]*)', page.text)
    way_in = "/connections/sample/connect/" if kind.query else "/accounts/login/"
    assert (page.status_code, first[1]) == (503, way_in)


def test_the_admin_shows_it_and_since_when(kind, admin_client):
    page = f"/admin/{kind.model._meta.app_label}/{kind.model._meta.model_name}/?status=in_doubt"
    assert "In doubt since" not in admin_client.get(page).text
    kind.server.fail("refresh", **GATEWAY)
    refresh_in_vain(kind)
    assert "In doubt since" in admin_client.get(page).text
