"""The helpers as a site would use them, and the sandbox's own strictness."""

from datetime import datetime

import pytest
import requests
from django.test import TestCase, override_settings

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import NotAllowed, ReauthenticationRequired, SignInExpired
from schoolsoft_auth.http.pkce import PKCE
from schoolsoft_auth.models import server_for
from schoolsoft_auth.schools import School
from schoolsoft_auth.testing import SchoolSoftTestMixin

from ..tools import LESSONS


class MixinTests(SchoolSoftTestMixin, TestCase):
    schoolsoft_settings = {"SCHOOLSOFT_DIALECT": "json"}

    def test_the_mixin_signs_in_stubs_a_route_expires_a_token_and_fails(self):
        user = self.schoolsoft.sign_in(self.client)
        self.schoolsoft.answer(LESSONS, [{"name": "Latin"}])
        self.schoolsoft.expire_token(user)
        assert self.client.get("/lessons/").json() == [{"name": "Latin"}]
        assert [(call.step, call.method) for call in self.schoolsoft.calls] == [
            ("refresh", "POST"),
            ("data", "GET"),
        ]
        self.schoolsoft.outage()
        assert self.client.get("/lessons/").status_code == 503

    def test_a_guardian(self):
        assert (
            self.schoolsoft.sign_in(self.client, "guardian").schoolsoft_account.role == "guardian"
        )
        assert self.client.get("/lunch/").status_code == 200


@override_settings(
    SCHOOLSOFT_SCHOOLS=["north:7"],
    SCHOOLSOFT_ROLES=["guardian"],
    SCHOOLSOFT_BASE_URL="http://127.0.0.1:9",
)
class OverriddenTests(SchoolSoftTestMixin, TestCase):
    def test_the_classs_settings_win_except_for_the_address(self):
        """Hook: `SimpleTestCase._overridden_settings`.

        Used in `testing/helpers.py` to tell a class's settings from the site's.
        """
        assert self.schoolsoft.sign_in(username="guardian").schoolsoft_account.school == "north"
        with pytest.raises(NotAllowed):
            self.schoolsoft.sign_in()


def test_the_sandbox_checks_pkce_spends_codes_and_rotates(schoolsoft, dialect):
    server, pkce = server_for(School("sandbox")), PKCE()
    codes = [
        server.using(dialect).authorize("student", "sandbox", pkce, "eapp://login")
        for _ in range(2)
    ]
    tokens = server.using(dialect).exchange_code(codes[0], pkce)
    for code, its_pkce in ((codes[0], pkce), (codes[1], PKCE())):
        with pytest.raises(SignInExpired):
            server.using(dialect).exchange_code(code, its_pkce)
    server.using(dialect).refresh(tokens.refresh_token)
    with pytest.raises(ReauthenticationRequired):
        server.using(dialect).refresh(tokens.refresh_token)
    assert schoolsoft.spent_twice == 1


def test_the_challenge_is_rfc_7636s_example():
    pkce = PKCE(verifier="dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk")
    assert pkce.parameters["code_challenge"] == "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"


def test_the_sandbox_expires_cookies_by_itself(schoolsoft):
    schoolsoft.cookie_lifetime = 0
    schoolsoft.dialect, schoolsoft.has_identity_route = "json", False
    cookies = schoolsoft.sign_in().schoolsoft_account.cookies_for(None)
    assert requests.get(f"{schoolsoft.url}/sandbox/{LESSONS}", cookies=cookies).status_code == 401


def test_a_mistake_in_a_test_is_named(schoolsoft):
    with pytest.raises(ValueError, match="no step"):
        schoolsoft.fail("refersh")
    with pytest.raises(ValueError, match="path alone"):
        schoolsoft.answer("x?a=1", {})
    with pytest.raises(ValueError, match="no fault"):
        schoolsoft.fail(how="explode")
    with pytest.raises(ValueError, match="no 'nobody'"):
        schoolsoft.sign_in(username="nobody")


def test_the_sandbox_takes_what_real_clients_send(schoolsoft):
    root, pkce, back = f"{schoolsoft.url}/sandbox/", PKCE(), "com.example.app://"
    server = server_for(School("sandbox"))
    code = server.authorize("student", "sandbox", pkce, back)
    fields = {"clientId": "any", "grantType": "code", "code": code, "codeVerifier": pkce.verifier}
    token = requests.post(f"{root}rest-api/login/token", params=fields).json()["access_token"]
    headers = {"token": token, "orgId": "1", "userOS": "android", "language": "sw"}
    reply = requests.get(
        f"{root}eva-apps/auth/login/student", headers=headers, allow_redirects=False
    )
    assert "JSESSIONID" in reply.cookies
    form = {"fragment": server.page_url(pkce, back), "username": "student", "password": "sandbox"}
    page = requests.post(f"{root}react/", form, allow_redirects=False)
    assert page.headers["Location"].startswith(f"{back}?code=")


@pytest.mark.parametrize(
    ("username", "client_name", "path", "field"),
    [
        ("student", "web", LESSONS, "teachingGroup"),
        ("student", "web", "rest-api/student/ps/assignments/start-page", "submissionStatus"),
        ("student", "web", "rest-api/lunchmenu/week/12", "dishes"),
        ("student", "api", "rest-api/schedule/student/1001", "eventId"),
        ("guardian", "web", "rest-api/parent/ps/assignments/start-page", "sortDate"),
        ("guardian", "api", "eva/api/v1/schools/1/lunchmenu/12", "week"),
        ("guardian", "api", "eva/api/v2/parent/1003/schools/1/news", "hasAttachment"),
        ("guardian", "api", "eva/api/v1/parent/1003/schools/1/messages/inbox", "sender"),
    ],
)
def test_each_route_has_a_sample_and_takes_its_own_credentials(
    schoolsoft, username, client_name, path, field
):
    client = client_for(schoolsoft.sign_in(username=username))
    assert field in getattr(client, client_name).get(path).json()[0]
    assert getattr(client, {"web": "api", "api": "web"}[client_name]).get(path).status_code == 401


def test_monday_is_day_0_among_lessons(student):
    for lesson in client_for(student).web.get(LESSONS).json():
        assert datetime.fromisoformat(lesson["startDate"]).weekday() == lesson["dayId"]
