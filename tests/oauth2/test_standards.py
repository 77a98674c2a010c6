"""The client accepts what RFC 6749 and RFC 7009 allow, and what real providers send."""

import pytest
from django.core import checks
from django.test import Client

from schoolsoft_auth.exceptions import ProtocolError
from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.oauth2.exceptions import Misconfigured
from schoolsoft_auth.oauth2.models import Connection

from ..tools import ago, connect, start, who

PAGE = "/unmarked/token/?provider=sample"


@pytest.fixture
def connected(client, provider, local_user):
    client.force_login(local_user)
    connect(client, provider)
    provider.calls.clear()
    return connection_for(local_user, "sample")


@pytest.mark.parametrize("code", ["invalid_request", "invalid_client"])
def test_invalid_request_erases_nothing_but_offers_to_connect(client, provider, connected, code):
    Connection.objects.update(expires_at=ago(hours=1))
    provider.fail("refresh", 400, body={"error": code})
    with pytest.raises(Misconfigured, match=f"/api/oauth/token answered 400.*{code}"):
        connected.token()
    page = client.get(PAGE)
    offers_to_connect = 'action="/connections/sample/connect/"' in page.text
    assert (page.status_code, offers_to_connect) == (503, code == "invalid_request")
    assert (
        'action="/connections/sample/connect/"' in client.get("/connections/sample/connect/").text
    )
    provider.recover()
    assert connected.token()


def test_access_denied_at_a_refresh_is_doubt(provider, connected):
    Connection.objects.update(expires_at=ago(seconds=-30))
    provider.fail("refresh", 400, body={"error": "access_denied"})
    assert connected.get("api/oauth/userinfo").ok
    assert Connection.objects.get().in_doubt_since
    with pytest.raises(ProtocolError, match="access_denied"):
        connected.refresh()


@pytest.mark.parametrize("client_auth", ["basic", "basic_only"])
def test_basic_only_leaves_the_client_id_out_of_the_body(
    provider, connected, settings, client_auth
):
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {
        "sample": provider.settings | {"client_auth": client_auth}
    }
    provider.fail(how=200, body={"access_token": "a", "refresh_token": "r", "active": True})
    connected.refresh(), connected.introspect(), connected.revoke()
    assert {(c.headers["Authorization"][:6], "client_id" in c.form) for c in provider.calls} == {
        ("Basic ", client_auth == "basic")
    }


@pytest.mark.parametrize(
    ("fields", "lifetime"),
    [
        ({"expires": 86400, "expires_in": 600}, 600),
        ({"expires": 900}, 900),
        ({"expires": 900, "expires_in": 0}, 300),
    ],
)
def test_expires_in_wins_over_an_unknown_expires(provider, connected, fields, lifetime):
    provider.fail("refresh", 200, body={"access_token": "a", **fields})
    connected.refresh()
    assert Connection.objects.get().lifetime == lifetime


def test_a_code_and_a_refresh_token_may_contain_spaces(client, provider, connected):
    provider.fail(how=200, body={"access_token": "a", "refresh_token": " two words "})
    back = provider.approve(client.post("/connections/sample/connect/")["Location"])
    assert client.get(back.replace("code=", "code=a+")).status_code == 302
    connected.refresh()
    token, refresh = (call.form for call in provider.calls)
    assert (token["code"][:2], refresh["refresh_token"]) == ("a ", " two words ")


def test_a_revocation_that_answers_200_has_succeeded_whatever_its_body(provider, connected):
    provider.fail("revoke", 200, body={"error": "invalid_token"})
    connected.revoke()
    assert (provider.steps(), Connection.objects.get().last_error) == (["revoke", "revoke"], "")


def test_login_required_middleware_does_not_put_the_code_in_next(provider, db, settings):
    settings.MIDDLEWARE = [
        *settings.MIDDLEWARE,
        "django.contrib.auth.middleware.LoginRequiredMiddleware",
    ]
    reply = Client().get("/connections/sample/callback/?code=secret&state=s")
    assert reply["Location"] == "/accounts/login/"


def test_a_strict_session_cookie_gets_a_warning(provider, settings):
    settings.SESSION_COOKIE_SAMESITE = "Strict"
    found = checks.run_checks(tags=["schoolsoft_auth"])
    assert "schoolsoft_oauth2.W001" in [message.id for message in found]


@pytest.mark.parametrize("callback", ["provider", "sign-in", "connect"])
def test_a_refusal_after_the_secret_key_is_rotated_signs_nobody_out(
    client, provider, connected, schoolsoft, settings, callback
):
    if callback == "provider":
        page = client.post("/connections/sample/connect/")["Location"]
        back = provider.approve(page, allow=False)
    else:
        form = {"local_password": "local-password"}
        is_connect = callback == "connect"
        page = client.post("/accounts/connect/", form)["Location"] if is_connect else start(client)
        back = schoolsoft.approve(page).replace("code=", "error=")
    settings.SECRET_KEY, settings.SECRET_KEY_FALLBACKS = "a new key", [settings.SECRET_KEY]
    assert client.get(back).status_code in (200, 400)
    assert who(client) == "local"
