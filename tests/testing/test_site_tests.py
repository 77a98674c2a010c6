"""The helpers work with a site's own people and schools, and in async tests."""

import pytest
from django.core.exceptions import SynchronousOnlyOperation
from django.test import TestCase

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import NotAllowed, ReauthenticationRequired
from schoolsoft_auth.testing import Person, SchoolSoftTestMixin

from ..site.urls import LESSONS, LUNCH
from ..tools import log_in, python, start, who


class OwnSchoolTests(SchoolSoftTestMixin, TestCase):
    schoolsoft_settings = {"SCHOOLSOFT_SCHOOLS": {"engelska:18": "Sample School"}}

    def test_the_sample_people_attend_the_sites_school(self):
        account = self.schoolsoft.sign_in(self.client).schoolsoft_account
        assert (account.school, account.org_id) == ("engelska", 18)
        assert self.client.get("/lessons/").status_code == 200

    async def test_an_async_test_signs_in_and_expires_a_token(self):
        user = await self.schoolsoft.asign_in(self.async_client, self.schoolsoft.add("sample"))
        await self.schoolsoft.aexpire_token(user)
        assert (await self.async_client.get("/alessons/")).status_code == 200
        assert self.schoolsoft.steps() == ["refresh", "data"]

    async def test_a_sync_helper_in_an_async_test_names_the_async_one(self):
        with pytest.raises(SynchronousOnlyOperation, match="asign_in"):
            self.schoolsoft.sign_in(self.async_client)
        with pytest.raises(SynchronousOnlyOperation, match="aexpire_token"):
            self.schoolsoft.expire_token(None)


@pytest.mark.parametrize(
    ("schools", "org_ids"),
    [
        (["engelska"], [1, 2]),
        (["engelska:18"], [18, 18]),
        (["engelska:2", "other:5", "engelska:1"], [2, 1]),
        (["example"], [1, 2]),
    ],
)
def test_everyone_can_sign_in_under_the_sites_own_schools(schoolsoft, settings, schools, org_ids):
    early = schoolsoft.add("early")
    settings.SCHOOLSOFT_SCHOOLS = schools
    for person in ("student", "sibling", early, schoolsoft.add("late")):
        assert client_for(schoolsoft.sign_in(username=person)).web.get(LESSONS).status_code == 200
    children = client_for(schoolsoft.sign_in(username="guardian")).children
    assert [child.org_id for child in children] == org_ids


def test_the_login_form_works_under_the_sites_own_school(schoolsoft, settings, client):
    settings.SCHOOLSOFT_SCHOOLS = ["engelska:18"]
    assert log_in(client).status_code == 302


def test_an_added_person_replaces_a_sample_person_of_that_name(schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["engelska"]
    schoolsoft.add("student", school="engelska", password="own", first_name="Own")
    assert schoolsoft.sign_in().first_name == "Own"


def test_a_school_that_is_removed_after_a_sign_in_stays_shut_out(schoolsoft, student, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["engelska"]
    with pytest.raises(NotAllowed):
        schoolsoft.sign_in()


def test_sign_in_follows_a_dialect_that_the_test_sets(schoolsoft, settings):
    settings.SCHOOLSOFT_DIALECT = "json"
    assert schoolsoft.sign_in().schoolsoft_account.dialect == "json"


def test_the_fixtures_settings_do_not_outlive_the_test(tmp_path):
    (file := tmp_path / "test_site.py").write_text(
        "def test_first(settings, schoolsoft):\n"
        "    settings.SCHOOLSOFT_SCHOOLS = ['engelska']\n"
        "def test_second(settings):\n"
        "    assert settings.SCHOOLSOFT_BASE_URL == 'http://127.0.0.1:9'\n"
    )
    result = python("-m", "pytest", "--ds=tests.site.settings", "-pno:randomly", str(file))
    assert "2 passed" in result.stdout


@pytest.mark.parametrize("role", ["student", "guardian"])
def test_sign_in_takes_a_person_even_with_a_namesake(schoolsoft, settings, client, role):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    child = schoolsoft.add("child", school="example")
    person = schoolsoft.add(role, role=role, school="example", children=[child])
    user = schoolsoft.sign_in(client, person)
    assert (user.schoolsoft_account.subject, who(client)) == (str(person.id), user.username)


def test_approve_takes_a_person(schoolsoft, client):
    assert client.get(schoolsoft.approve(start(client), schoolsoft.student)).status_code == 302


def test_a_wrong_kind_of_argument_is_named(schoolsoft):
    with pytest.raises(TypeError, match="client comes first"):
        schoolsoft.sign_in(schoolsoft.guardian)
    with pytest.raises(TypeError, match="Django user"):
        schoolsoft.expire_token(schoolsoft.student)
    with pytest.raises(ValueError, match="not added"):
        schoolsoft.sign_in(username=Person(1, "student"))


@pytest.mark.parametrize(("kind", "path"), [("web", LESSONS), ("api", LUNCH)])
def test_revoke_tokens_ends_the_grant_for_both_kinds_of_call(schoolsoft, student, kind, path):
    schoolsoft.revoke_tokens()
    with pytest.raises(ReauthenticationRequired):
        getattr(client_for(student), kind).get(path)


@pytest.mark.parametrize(
    ("path", "statuses"),
    [
        (LESSONS, [200, 401]),
        ("rest-api/lunchmenu/week/12", [200, 401]),
        ("jsp/student/right_student_file_download.jsp", [200, 401]),
        (LUNCH, [401, 200]),
        ("rest-api/schedule/student/1001", [401, 200]),
        ("rest-api/parent/calendar/lessons/week/12", [401, 401]),
        ("unknown/route", [200, 200]),
    ],
)
def test_answer_needs_the_credentials_that_the_route_takes(schoolsoft, student, path, statuses):
    schoolsoft.answer(path, [])
    client = client_for(student)
    assert [client.web.get(path).status_code, client.api.get(path).status_code] == statuses
