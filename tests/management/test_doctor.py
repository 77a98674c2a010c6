import getpass
import re

import pytest
from django.contrib.auth.models import User

from ..tools import EVERY_FAULT, run

PASSWORD = "plantedPassword"
STEPS = ["password", "token", "cookies", "identity", "refresh"]


@pytest.fixture
def doctor(schoolsoft, monkeypatch):
    person = schoolsoft.add("privatename", password=PASSWORD, first_name="Privatefirst", id=987654)
    person.email = "private@example.com"
    monkeypatch.setattr(getpass, "getpass", lambda prompt: PASSWORD)

    def doctor(*options):
        ok, text = run("schoolsoft_doctor", "--username=privatename", *options)
        assert not re.search(
            "|".join([PASSWORD, "private", "987654", *schoolsoft.secrets]), text, re.I
        )
        assert not User.objects.exists()
        return ok, text

    return doctor


def test_without_a_username_it_lists_org_ids_and_methods(schoolsoft):
    ok, text = run("schoolsoft_doctor")
    assert ok
    assert "sandbox:2  Sandlådeskolan Göteborg" in text
    assert "login methods for a student: 3 (SAML), 4 (password)" in text
    assert set(schoolsoft.steps()) == {"schools", "methods"}


def test_with_a_username_it_runs_each_step_once(doctor, dialect):
    ok, text = doctor()
    assert ok
    assert re.findall(rf"^(\w+) +{dialect} +[23]0\d +\d+ ms", text, re.M) == STEPS
    assert "code, state, redirect_uri" in text
    assert "JSESSIONID" in text


@pytest.mark.parametrize("step", ["schools", *STEPS])
def test_each_fault_gets_a_cause_and_a_setting(doctor, schoolsoft, settings, step):
    settings.SCHOOLSOFT_TIMEOUT = 0.3
    for fault in [404, *EVERY_FAULT]:
        schoolsoft.recover()
        schoolsoft.fail(step, fault)
        ok, text = doctor()
        assert not ok, fault
        assert re.search(r"FAILED\. .*\n.*SCHOOLSOFT_", text), fault


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"userMessage": "Fel", PASSWORD: 1}, "Wrong username or password"),
        ({"userMessage": "Ingen klient"}, "SCHOOLSOFT_REDIRECT_URI"),
    ],
)
def test_a_refusal_is_explained(doctor, schoolsoft, dialect, body, words, settings):
    settings.SCHOOLSOFT_DIALECT = dialect
    schoolsoft.fail("password", 401, body=body)
    assert words in doctor()[1]


def test_the_service_that_the_guide_describes_is_no_failure(doctor, schoolsoft):
    schoolsoft.dialect = "json"
    schoolsoft.has_identity_route = schoolsoft.gives_refresh_tokens = False
    ok, text = doctor()
    assert (ok, "No identity route" in text, "No refresh token" in text) == (True, True, True)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("SCHOOLS", "sandbox", "schoolsoft_auth.E001"),
        ("SCHOOLS", ["*"], "--school"),
        ("SCHOOLS", ["sandbox", "example"], "--school"),
        ("LOGIN_METHODS", ["browser"], "forbids"),
    ],
)
def test_it_sends_nothing_until_the_settings_allow(
    doctor, schoolsoft, settings, name, value, words
):
    setattr(settings, f"SCHOOLSOFT_{name}", value)
    ok, text = doctor()
    assert (ok, words in text, schoolsoft.calls) == (False, True, [])


def test_a_wrong_org_id_is_named(doctor, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    assert "list has no sandbox:7" in doctor("--school=sandbox:7")[1]


def test_a_missing_methods_route_is_no_failure(doctor, schoolsoft):
    schoolsoft.fail("methods", 404)
    ok, text = doctor()
    assert (ok, "No sign-in depends on this step" in text) == (True, True)
