"""A site's subclass of AuthV2 changes the calls, and its mistakes cost no token."""

import logging

import pytest
from django.core import checks
from django.core.exceptions import ImproperlyConfigured

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ProtocolError, ReauthenticationRequired
from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.protocol import AuthV2

from ..tools import LESSONS, LUNCH, connect, log_in, run, start


@pytest.fixture
def override(settings, monkeypatch):
    """Return a function that makes a subclass with the given members the site's protocol."""

    def override(**members):
        monkeypatch.setitem(globals(), "Patched", type("Patched", (AuthV2,), members))
        settings.SCHOOLSOFT_PROTOCOL = f"{__name__}.Patched"

    return override


def test_headers_go_on_every_call_to_schoolsoft_and_on_none_to_a_provider(
    client, schoolsoft, dialect, provider, override
):
    override(headers={"X-Key": "sample-key", "user-agent": "Sample/1"})
    log_in(client)
    connect(client, provider)
    user = client.get("/who/").wsgi_request.user
    ours = client_for(user)
    ours.refresh(), ours.api.get(LUNCH), ours.web.get("/files/sandbox/a.txt")
    response = ours.web.get(LESSONS, cookies={"own": "1"})
    run("schoolsoft_doctor")
    connection_for(user, "sample").get("api/oauth/userinfo")
    assert len(set(schoolsoft.steps())) == 8
    sent = {(call.headers["X-Key"], call.headers["User-Agent"]) for call in schoolsoft.calls}
    assert sent == {("sample-key", "Sample/1")}
    assert {call.headers["X-Key"] for call in provider.calls} == {None}
    assert "X-Key" not in response.request.headers
    ours.api.get(LUNCH, headers={"x-key": "own"})
    assert schoolsoft.calls[-1].headers["X-Key"] == "own"


def test_a_headers_value_is_never_quoted(client, schoolsoft, override, caplog):
    override(headers={"X-Key": "hemlig-nyckel", "X-Version": "9"})
    for words in ("Bad key hemlig", "Use version 9.2"):
        schoolsoft.fail("password", 400, body={"error": words}, times=1)
        log_in(client)
    assert ("hemlig" in caplog.text, "Use version 9.2" in caplog.text) == (False, True)


def test_a_role_that_is_left_out_keeps_its_client_id(client, schoolsoft, override):
    override(client_ids={"guardian": "vApp2"})
    assert "client_id=vApp2&" in start(client, role="guardian")
    assert "client_id=eApp&" in start(client, role="student")


def test_fields_go_where_the_dialect_says_and_the_repr_shows_none(schoolsoft, dialect, override):
    seen = {}

    def edit_request(self, step, request):
        seen[step] = repr(request)
        request.fields["extra"] = "1"

    user = schoolsoft.sign_in()
    override(edit_request=edit_request)
    client_for(user).refresh()
    [call] = schoolsoft.calls
    assert (call.query if dialect == "query" else call.json)["extra"] == "1"
    assert seen == {"refresh": "StepRequest(method='POST')"}


def test_listed_words_end_a_grant_at_once_and_the_observed_ones_still_do(schoolsoft, override):
    override(dead_token_messages=["HAR GÅTT ut"])
    users = [schoolsoft.sign_in(username=name) for name in ("student", "sibling")]
    schoolsoft.fail("refresh", 400, body={"userMessage": "Din token har\xa0gått  ut."}, times=1)
    schoolsoft.revoke_tokens()
    for user in users:
        with pytest.raises(ReauthenticationRequired):
            client_for(user).refresh()
        assert client_for(user).account.status == "needs_sign_in"


def raise_with_secret(request):
    raise KeyError(request.fields)


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (raise_with_secret, "raised KeyError"),
        (lambda r: setattr(r, "path", "../other/token"), "not under the school"),
        (lambda r: setattr(r, "path", "http://127.0.0.1:9/"), "not under the school"),
        (lambda r: setattr(r, "path", "token?a=b"), "belongs in `fields`"),
        (lambda r: setattr(r, "path", f"token/{r.fields['refreshToken']}"), "credential"),
        (lambda r: setattr(r, "path", None), "raised TypeError"),
        (lambda r: setattr(r, "method", "PO ST"), "invalid method"),
        (lambda r: r.headers.update({"X": "a\r\nb"}), "invalid header"),
        (lambda r: r.fields.update(a=object()), "not a JSON value"),
        (lambda r: setattr(r, "fields", []), "raised AttributeError"),
        (lambda r: r.fields.pop("refreshToken"), "dropped the refresh token"),
    ],
)
def test_a_slip_in_edit_request_sends_nothing_and_is_no_doubt(
    schoolsoft, student, override, caplog, slip, cause
):
    override(edit_request=lambda self, step, request: slip(request))
    with pytest.raises(ProtocolError, match=cause) as caught:
        client_for(student).refresh()
    account = client_for(student).account
    assert (schoolsoft.calls, account.in_doubt_since, caught.value.__context__) == ([], None, None)
    assert account.refresh_token not in caplog.text + str(caught.value)


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda body: body.pop("refresh_token") and body[body["access_token"]], "raised KeyError"),
        (lambda body: body.pop("refresh_token") and body, "dropped the refresh token"),
        (lambda body: body | {"refresh_token": body["access_token"]}, "dropped the refresh token"),
        (lambda body: {1: {2: 3}}, "dropped the refresh token"),
        (lambda body: None, "returned None"),
        (lambda body: {object()}, "raised TypeError"),
    ],
)
def test_after_a_slip_in_edit_reply_the_reply_is_read_as_it_came(
    schoolsoft, student, override, caplog, slip, cause
):
    caplog.set_level(logging.DEBUG, "schoolsoft_auth")
    override(edit_reply=lambda self, step, body: slip(body))
    assert client_for(student).refresh() != client_for(student).refresh()
    assert (schoolsoft.spent_twice, caplog.text.count(cause)) == (0, 2)
    assert [secret for secret in schoolsoft.secrets if secret in caplog.text] == []


def test_edit_reply_sees_only_successful_json(schoolsoft, student, override):
    seen = []
    override(edit_reply=lambda self, step, body: seen.append(step) or body)
    schoolsoft.sign_in()
    schoolsoft.fail("refresh", 400, body={"error": "no"})
    with pytest.raises(ReauthenticationRequired):
        client_for(student).refresh()
    assert seen == ["password", "token", "identity"]


def check_ids():
    return [message.id[-4:] for message in checks.run_checks(tags=["schoolsoft_auth"])]


@pytest.mark.parametrize(
    "members",
    [
        {"dead_token_messages": "har gått ut"},
        {"dead_token_messages": [" "]},
        {"client_ids": {"parent": "vApp2"}},
        {"client_ids": "eApp2"},
        {"headers": {"X-App-Version": 9}},
        {"headers": {"X App": "9"}},
        {"headers": {"X-Name": "Łukasz"}},
    ],
    ids=str,
)
def test_an_invalid_member_is_reported_and_makes_no_call(schoolsoft, student, override, members):
    override(**members)
    assert check_ids() == ["W016"]
    with pytest.raises(ImproperlyConfigured, match=next(iter(members))):
        client_for(student).refresh()
    assert "Correct the settings first" in run("schoolsoft_doctor")[1]
    assert schoolsoft.calls == []


@pytest.mark.parametrize("path", ["no.such.Class", "nodots", "django.http.HttpRequest", AuthV2])
def test_a_setting_that_names_no_subclass_is_reported(settings, path):
    settings.SCHOOLSOFT_PROTOCOL = path
    assert check_ids() == ["W016"]


@pytest.mark.parametrize(
    ("name", "ids"), [("client_id", ["W017"]), ("edit_replies", ["W017"]), ("unwrap", [])]
)
def test_a_misspelt_member_is_reported(override, name, ids):
    override(**{name: None})
    assert check_ids() == ids


def test_a_mistyped_client_id_that_schoolsoft_names_costs_no_token(student, override):
    override(client_ids={"student": "typo"})
    with pytest.raises(ProtocolError, match="refuses this client id"):
        client_for(student).refresh()
    override()
    assert client_for(student).refresh()
