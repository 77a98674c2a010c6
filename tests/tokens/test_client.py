import io
import json
import time
from datetime import UTC, datetime
from unittest import mock

import pytest
import requests
from asgiref.sync import async_to_sync
from django.contrib.auth.models import AnonymousUser, User
from django.template import Context, Template

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import (
    NotAllowed,
    ProtocolError,
    ReauthenticationRequired,
    Unavailable,
)
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import LESSONS, LUNCH


@pytest.mark.parametrize("verb", ["get", "post", "put", "delete"])
@pytest.mark.parametrize("prefix", ["", "a"])
def test_each_verb_takes_the_usual_arguments(grant_case, verb, prefix):
    grant_case.server.answer("fler saker/å", {"ok": True})
    method = getattr(grant_case.token_client(), prefix + verb)
    arguments = {
        "params": {"q": "å &"},
        "json": {"a": 1},
        "headers": {"X-Own": "1"},
        "timeout": (3, 3),
    }
    response = (async_to_sync(method) if prefix else method)("/fler saker/å", **arguments)
    assert isinstance(response, requests.Response)
    assert response.json() == {"ok": True}
    call = grant_case.server.calls[-1]
    assert (call.method, call.query, call.json) == (verb.upper(), {"q": "å &"}, {"a": 1})
    assert (call.headers["X-Own"], call.headers["Cookie"]) == ("1", None)


@pytest.mark.parametrize(
    "path",
    [
        "../example/x",
        "a/../../x",
        "/../x",
        "%2e%2e/x",
        "%252e%252e%252fx",
        "..;/x",
        "..",
        "..\\x",
        ".\t./x",
        "//127.0.0.1/x",
        "http://127.0.0.1/x",
        " https://127.0.0.1/x",
    ],
)
def test_a_path_cannot_leave_the_base_url(grant_case, path):
    with pytest.raises(ValueError, match="must stay under"):
        grant_case.token_client().get(path)
    assert not grant_case.server.calls


def test_a_redirect_is_never_followed(grant_case):
    grant_case.server.answer(
        "moved", b"", status=302, headers={"Location": f"{grant_case.server.url}/x"}
    )
    assert grant_case.token_client().get("moved", allow_redirects=True).status_code == 302
    assert grant_case.server.steps() == ["data"]


def test_a_401_gets_one_refresh_and_one_retry(grant_case):
    grant_case.server.expire_tokens()
    assert grant_case.token_client().get(grant_case.path).status_code == 200
    grant_case.server.fail("data", 401)
    assert async_to_sync(grant_case.token_client().aget)(grant_case.path).status_code == 401
    assert grant_case.server.steps() == ["data", "refresh", "data"] * 2


def test_a_retry_sends_the_whole_body_again(grant_case):
    for arguments in ({"data": io.BytesIO(b"essay")}, {"files": {"f": io.BytesIO(b"essay")}}):
        grant_case.server.expire_tokens()
        grant_case.token_client().post(grant_case.path, **arguments)
        assert b"essay" in grant_case.server.calls[-1].body
    grant_case.server.expire_tokens()
    with pytest.raises(Unavailable, match="cannot be sent again"):
        grant_case.token_client().post(grant_case.path, data=iter([b"essay"]))


@pytest.mark.parametrize("fault", ["drip", "cut", 503, 429])
def test_a_failed_post_is_not_sent_again(grant_case, fault):
    grant_case.server.fail("data", fault)
    with pytest.raises(Unavailable):
        grant_case.token_client().post(grant_case.path, timeout=0.3)
    assert grant_case.server.steps() == ["data"]


def test_a_job_notices_a_disconnect_at_its_next_call(grant_case):
    client = grant_case.client()
    client.token()
    grant_case.grant().disconnect()
    with pytest.raises(ReauthenticationRequired):
        client.token()


def test_a_job_skips_an_inactive_user(grant_case):
    grant_case.user.is_active = False
    with pytest.raises(NotAllowed):
        grant_case.client().token()


def test_a_template_cannot_refresh_or_disconnect(grant_case):
    context = Context({"client": grant_case.client(), "grant": grant_case.grant()})
    Template("{{ client.refresh }}{{ client.revoke }}{{ grant.disconnect }}").render(context)
    assert (grant_case.server.calls, grant_case.grant().status) == ([], "valid")


def test_no_account_is_falsy_and_asks_for_a_sign_in(local_user):
    for user in (local_user, AnonymousUser()):
        assert not client_for(user)
        with pytest.raises(ReauthenticationRequired):
            client_for(user).api.get(LUNCH)


@pytest.mark.parametrize("path", [LESSONS, "jsp/student/start.jsp"])
def test_dead_cookies_get_one_exchange_and_one_retry(schoolsoft, dialect, student, path):
    schoolsoft.answer("jsp/student/start.jsp", "page")
    schoolsoft.expire_cookies()
    assert client_for(student).web.get(path).status_code == 200
    assert schoolsoft.steps() == ["data", "cookies", "data"]
    assert schoolsoft.calls[-1].headers["Authorization"] is None


def test_a_token_that_gives_no_cookies_is_refreshed_once(schoolsoft, dialect, student):
    schoolsoft.expire_cookies()
    schoolsoft.expire_tokens()
    assert client_for(student).web.get(LESSONS).status_code == 200
    assert schoolsoft.steps() == ["data", "cookies", "refresh", "cookies", "data"]
    schoolsoft.expire_cookies()
    schoolsoft.fail("cookies", "redirect")
    with pytest.raises(ProtocolError):
        client_for(student).web.get(LESSONS)
    assert SchoolSoftAccount.objects.get().status == "valid"


def test_a_redirect_from_a_page_closed_to_apps_is_returned(schoolsoft, student):
    blocked = {"Location": "right_student_app_blocked.jsp"}
    schoolsoft.answer("jsp/x.jsp", b"", status=302, headers=blocked)
    assert client_for(student).web.get("jsp/x.jsp").status_code == 302
    assert schoolsoft.steps() == ["data"]


def test_a_jsp_page_is_read_as_latin_1(schoolsoft, student):
    schoolsoft.answer("x.jsp", "Läxa".encode("latin-1"), headers={"Content-Type": "text/html"})
    assert client_for(student).web.get("x.jsp").text == "Läxa"


def test_one_users_cookies_never_go_with_anothers_call(schoolsoft, student):
    sibling = schoolsoft.sign_in(username="sibling")
    groups = [client_for(u).web.get(LESSONS).json()[0]["teachingGroup"] for u in (student, sibling)]
    assert groups == ["Group 1001", "Group 1002"]
    client_for(student).api.get(LUNCH)
    assert schoolsoft.calls[-1].headers["Cookie"] is None


def test_a_token_with_no_refresh_token_is_used_until_it_expires(schoolsoft):
    schoolsoft.gives_refresh_tokens, schoolsoft.lifetime = False, 30
    client = client_for(user := schoolsoft.sign_in())
    with pytest.raises(ReauthenticationRequired):
        client.refresh()
    assert client.api.get(LUNCH).status_code == 200
    schoolsoft.expire_token(user)
    with pytest.raises(ReauthenticationRequired):
        client.token()
    assert (client.account.state, schoolsoft.steps()) == ("dead", ["data"])


@pytest.mark.parametrize("use_tz", [True, False])
@pytest.mark.parametrize(("hour", "minute"), [(0, 10), (0, 50), (1, 10), (1, 50)])
def test_the_end_of_daylight_saving_refreshes_neither_early_nor_late(
    schoolsoft, settings, use_tz, hour, minute
):
    settings.USE_TZ = use_tz
    issued = datetime(2026, 10, 25, hour, minute, tzinfo=UTC).timestamp()
    with mock.patch.object(time, "time", return_value=issued) as clock:
        client = client_for(schoolsoft.sign_in())
        for later, steps in [(830, []), (850, ["refresh"])]:
            clock.return_value = issued + later
            client.token()
            assert schoolsoft.steps() == steps


def test_a_job_notices_that_its_user_was_deactivated(grant_case):
    client = grant_case.client()
    client.token()
    User.objects.update(is_active=False)
    for token in (client.token, async_to_sync(client.atoken)):
        with pytest.raises(NotAllowed):
            token()


def test_a_reply_can_be_read_after_its_with_block(grant_case):
    with grant_case.token_client().get(grant_case.path) as response:
        pass
    assert response.json() == json.loads(b"".join(response.iter_content(7)))


def test_client_for_accepts_a_stale_user_or_one_with_only_a_primary_key(student):
    token = client_for(student).token()
    User.objects.update(username="renamed", password="!another")
    assert client_for(student).token() == client_for(User(pk=student.pk)).token() == token
