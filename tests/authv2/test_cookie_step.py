"""Where the cookie step redirects to, which nobody has recorded for a success."""

import pytest
from requests.adapters import HTTPAdapter

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import TokenRejected
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import log_in, run, who

LOGIN = "/sandbox/jsp/Login.jsp"


@pytest.fixture
def land_at(schoolsoft, monkeypatch):
    """Return a function that makes the cookie step redirect elsewhere, or leave a cookie out."""
    exchange = schoolsoft._cookies_by_headers

    def land_at(location, without="none"):
        def reply(slug, call):
            reply = exchange(slug, call)
            cookies = [pair for pair in reply.headers[1:] if not pair[1].startswith(without)]
            reply.headers = [("Location", location), *cookies]
            return reply

        monkeypatch.setattr(schoolsoft, "_cookies_by_headers", reply)

    return land_at


@pytest.fixture
def guardian(schoolsoft):
    return client_for(schoolsoft.sign_in(username="guardian"))


@pytest.mark.parametrize("location", [LOGIN, "/sandbox/react/#/login/student"])
def test_a_pupil_signs_in_although_the_step_redirects_to_a_login_page(client, land_at, location):
    land_at(location)
    log_in(client)
    assert who(client) == "sandbox-student-1001"
    assert client.get("/lessons/").status_code == 200


@pytest.mark.parametrize(("location", "checks"), [(LOGIN, ["identity"]), ("/sandbox/start", [])])
def test_the_cookies_are_tried_only_after_a_login_page(
    schoolsoft, guardian, land_at, location, checks
):
    land_at(location)
    assert guardian.cookies()["hash"]
    assert schoolsoft.steps() == ["cookies", *checks]


def test_trying_the_cookies_gets_only_the_time_that_is_left(guardian, land_at, monkeypatch):
    timeouts = []
    send = HTTPAdapter.send

    def record(adapter, request, **options):
        timeouts.append(options["timeout"])
        return send(adapter, request, **options)

    monkeypatch.setattr(HTTPAdapter, "send", record)
    land_at(LOGIN)
    guardian.cookies()
    exchange, check = timeouts
    assert check < exchange


@pytest.mark.parametrize("how", [403, 404, 503, "html", "cut", "huge"])
def test_an_unclear_answer_to_the_cookies_does_not_refuse_them(schoolsoft, guardian, land_at, how):
    land_at(LOGIN)
    schoolsoft.fail("identity", how)
    assert guardian.cookies()["hash"]


@pytest.mark.parametrize(
    "answer",
    [
        {"how": 401},
        {"how": 302, "headers": {"Location": LOGIN}},
        {"how": 200, "body": '<form><input name="a" type="password"></form>'},
    ],
)
def test_cookies_that_schoolsoft_refuses_are_not_stored(schoolsoft, guardian, land_at, answer):
    land_at(LOGIN)
    schoolsoft.fail("identity", **answer)
    with pytest.raises(TokenRejected, match="its cookies do not work"):
        guardian.cookies()
    assert SchoolSoftAccount.objects.get().cookies_json == ""


@pytest.mark.parametrize(
    ("location", "without"), [(f"{LOGIN}?error=other", "none"), (LOGIN, "hash")]
)
def test_an_error_or_a_login_page_without_hash_is_a_refusal(guardian, land_at, location, without):
    land_at(location, without)
    with pytest.raises(TokenRejected, match="an error or a login page"):
        guardian.cookies()


def test_other_cookies_than_the_sessions_are_named_in_a_warning(guardian, land_at, caplog):
    land_at("/sandbox/start", without="JSESSIONID")
    with pytest.raises(TokenRejected):
        guardian.cookies()
    assert caplog.records[0].levelname == "WARNING"
    assert "no session cookie, only hash, usertype." in caplog.records[0].message
    ok, text = run("schoolsoft_doctor", "--user=sandbox-guardian-1003")
    assert (ok, "may have a new name" in text, "Check the org id" in text) == (False, True, False)
