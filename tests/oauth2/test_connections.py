"""Behaviour specific to OAuth 2.0 connections. Tests that use `grant_case` cover the rest."""

import pytest
from cryptography.fernet import Fernet
from django.core.exceptions import ImproperlyConfigured
from django.test import Client

from schoolsoft_auth.exceptions import ProtocolError, Unavailable
from schoolsoft_auth.oauth2 import exceptions, providers
from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.oauth2.models import Connection

from ..manual import code_in
from ..tools import advance_clock, background, connect, log_in, who

both_presets = pytest.mark.parametrize("provider", ["loopwise", "scholarpack"], indirect=True)


@pytest.fixture
def oauth_client(client, provider, local_user):
    client.force_login(local_user)
    return connection_for(local_user, "sample")


@both_presets
def test_connect_call_narrow_and_revoke(client, provider, oauth_client):
    scopes = provider.settings["scopes"]
    page = client.post("/connections/sample/connect/", {"next": "/back/"})["Location"]
    assert "+" in page
    assert client.get(provider.approve(page))["Location"] == "/back/"
    assert (bool(oauth_client), oauth_client.connection.scope) == (True, " ".join(scopes))
    path = {"loopwise": "/api/oauth/userinfo", "scholarpack": "/api/v1/students/"}[provider.preset]
    assert "Sample" in oauth_client.get(path).text
    oauth_client.refresh(scopes[:1])
    assert oauth_client.connection.scope == scopes[0]
    with pytest.raises(exceptions.InvalidScope):
        oauth_client.refresh(scopes)
    assert client.post("/connections/sample/disconnect/").status_code == 302
    hints = [call.form["token_type_hint"] for call in provider.calls if call.step == "revoke"]
    assert hints == ["refresh_token", "access_token"]
    assert (Connection.objects.get().refresh_token, who(client)) == ("", "local")


def test_a_preset_supplies_its_urls_and_an_unknown_provider_raises(settings):
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {
        "s": {"preset": "scholarpack", "client_id": "a", "client_secret": "b"}
    }
    assert providers.get("s").token_url == "https://services.scholarpack.co.uk/oauth2/token/"
    with pytest.raises(ImproperlyConfigured, match="'other'"):
        connection_for(None, "other")


@pytest.mark.parametrize("school_id", [42, "0b0e2e0c-0000-4000-8000-000000000000"])
def test_loopwise_keeps_its_extras_and_needs_no_secret(
    client, provider, oauth_client, settings, school_id
):
    provider.school_id, provider.client_secret = school_id, ""
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": provider.settings}
    connect(client, provider)
    assert oauth_client.connection.extras == {"school_id": school_id, "school_subdomain": "sample"}
    assert oauth_client.introspect() == {"active": True, "scope": "read courses:read"}


def test_the_loopwise_stand_in_takes_the_scope_of_the_manuals_example(
    client, provider, oauth_client, settings, monkeypatch
):
    monkeypatch.setenv("LOOPWISE_ID", "sample")
    monkeypatch.setenv("LOOPWISE_SECRET", "sample")
    example = {"INSTALLED_APPS": []}
    exec(code_in("docs/how-to/oauth2.md")[0], example)
    scopes = example["SCHOOLSOFT_OAUTH2_PROVIDERS"]["loopwise"]["scopes"]
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": provider.settings | {"scopes": scopes}}
    connect(client, provider)
    assert oauth_client.get("api/oauth/userinfo").json()["sub"] == "sample"
    assert oauth_client.connection.scope == "openid"
    assert provider.settings["scopes"] == ["read", "courses:read"]


@pytest.mark.parametrize("provider", ["scholarpack"], indirect=True)
def test_scholarpack_has_no_introspection(client, provider, oauth_client):
    connect(client, provider)
    with pytest.raises(exceptions.NotSupported):
        oauth_client.introspect()


@pytest.mark.parametrize(
    ("code", "error"),
    [
        ("invalid_client", exceptions.InvalidClient),
        ("unauthorized_client", exceptions.InvalidClient),
        ("invalid_request", exceptions.Misconfigured),
        ("unsupported_grant_type", exceptions.Misconfigured),
        ("invalid_scope", exceptions.InvalidScope),
        ("temporarily_unavailable", Unavailable),
        ("something else", ProtocolError),
        (["invalid_grant"], ProtocolError),
    ],
)
def test_no_error_but_invalid_grant_loses_a_token(client, provider, oauth_client, code, error):
    connect(client, provider)
    provider.fail("refresh", 401, body={"error": code}, times=1)
    with pytest.raises(error):
        oauth_client.refresh()
    assert oauth_client.refresh()


def test_invalid_grant_offers_to_connect_again_and_signs_nobody_out(client, provider, oauth_client):
    connect(client, provider)
    provider.revoke_tokens()
    with pytest.raises(exceptions.ConnectionRequired):
        oauth_client.refresh()
    page = client.get("/unmarked/token/?provider=sample")
    assert (page.status_code, who(client)) == (403, "local")
    assert 'action="/connections/sample/connect/"' in page.text
    response = client.get(
        "/unmarked/token/?provider=sample", headers={"Accept": "application/json"}
    )
    assert (response.status_code, response.json()) == (401, {"error": "connection_required"})


def test_denied_consent_shows_a_message(client, provider, oauth_client):
    assert "You did not give this site access" in connect(client, provider, allow=False).text
    assert not oauth_client


def test_a_wrong_client_secret_is_a_503_that_does_not_blame_the_user(
    client, provider, oauth_client
):
    provider.client_secret = "another"
    page = connect(client, provider)
    assert (page.status_code, "You have done nothing wrong" in page.text) == (503, True)


def test_a_failed_revocation_is_reported_and_the_tokens_still_erased(
    client, provider, oauth_client
):
    connect(client, provider)
    provider.fail("revoke")
    assert "did not confirm it" in client.post("/connections/sample/disconnect/").text
    connect(client, provider)
    with pytest.raises(exceptions.RevocationFailed):
        oauth_client.revoke()
    row = Connection.objects.get()
    assert (row.access_token, row.refresh_token, row.last_error) == ("", "", "RevocationFailed")


def test_a_callback_is_bound_to_its_user_and_provider(
    client, provider, oauth_client, settings, schoolsoft
):
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = dict.fromkeys(["sample", "other"], provider.settings)
    back = provider.approve(client.post("/connections/sample/connect/")["Location"])
    assert client.get(back.replace("/sample/", "/other/")).status_code == 400
    assert Client().get(back)["Location"] == "/accounts/login/"
    log_in(client)
    assert client.get(back).status_code == 400
    assert not provider.calls


def test_the_routes_refuse_get_a_missing_csrf_token_and_unknown_providers(
    client, provider, oauth_client, local_user
):
    (strict := Client(enforce_csrf_checks=True)).force_login(local_user)
    for action in ("connect", "disconnect"):
        assert client.get(f"/connections/sample/{action}/").status_code == 405
        assert strict.post(f"/connections/sample/{action}/").status_code == 403
        assert client.post(f"/connections/nosuch/{action}/").status_code == 404


def test_a_token_with_no_lifetime_and_no_refresh_token_is_used_until_refused(
    client, provider, oauth_client, monkeypatch, admin_client
):
    provider.fail("token", 200, body={"access_token": "lasting"})
    provider.fail("data", 200, body={}, times=1)
    connect(client, provider)
    assert "when it is refused" in admin_client.get("/admin/schoolsoft_oauth2/connection/").text
    advance_clock(monkeypatch, 365 * 86400)
    assert oauth_client.get("any").ok
    with pytest.raises(exceptions.ConnectionRequired):
        oauth_client.get("any")


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("meanwhile", ["disconnects", "connects again"])
def test_a_refresh_that_a_disconnect_overtakes_is_revoked(
    client, provider, oauth_client, meanwhile
):
    connect(client, provider)
    provider.fail("refresh", 200, body={"access_token": "late-a", "refresh_token": "late-r"})
    with background() as begin, provider.hold("refresh") as wait_for_call:
        begin(oauth_client.refresh)
        wait_for_call()
        oauth_client.revoke() if meanwhile == "disconnects" else connect(client, provider)
    revoked = [call.form["token"] for call in provider.calls if call.step == "revoke"]
    assert revoked[-2:] == (["late-r", "late-a"] if meanwhile == "disconnects" else [])


def test_only_the_refresh_token_must_be_revocable(client, provider, oauth_client):
    unsupported = {"error": "unsupported_token_type"}
    connect(client, provider)
    provider.fail("revoke", 200, body=b"", times=1)
    provider.fail("revoke", 400, body=unsupported)
    oauth_client.revoke()
    connect(client, provider)
    with pytest.raises(exceptions.RevocationFailed):
        oauth_client.revoke()


@pytest.mark.parametrize(
    ("token_type", "connected"), [("mac", False), ("bearer", True), (None, True)]
)
def test_only_a_bearer_token_is_taken(client, provider, oauth_client, token_type, connected):
    provider.fail("token", 200, body={"access_token": "a", "token_type": token_type})
    connect(client, provider)
    assert bool(oauth_client) == connected


@pytest.mark.parametrize("provider", ["scholarpack"], indirect=True)
def test_scholarpacks_secret_is_not_percent_encoded(client, provider, oauth_client, settings):
    provider.client_secret = "a+b/c="
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": provider.settings}
    connect(client, provider)
    assert oauth_client.refresh()


@pytest.mark.parametrize("name", ["code", "other"], ids=["refused", "missing"])
def test_a_callback_without_a_good_code_has_expired(client, provider, oauth_client, name):
    back = provider.approve(client.post("/connections/sample/connect/")["Location"])
    assert client.get(back.replace("code=", f"{name}=spent")).status_code == 400
    assert (provider.steps().count("token"), bool(oauth_client)) == (name == "code", False)


def test_tokens_that_no_key_opens_are_not_called_revoked(client, provider, oauth_client, settings):
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    connect(client, provider)
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    with pytest.raises(exceptions.RevocationFailed, match="No key opens"):
        oauth_client.revoke()
    assert Connection.objects.get().state == "disconnected"


def test_a_provider_without_a_revoke_url_is_disconnected_here_only(
    client, provider, oauth_client, settings
):
    connect(client, provider)
    settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": provider.settings | {"revoke_url": ""}}
    oauth_client.revoke()
    assert (Connection.objects.get().access_token, "revoke" in provider.steps()) == ("", False)
