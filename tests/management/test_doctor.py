import getpass
import re
from importlib.metadata import version

import pytest
from django.contrib.auth.models import User
from django.core.management import load_command_class
from django.db.migrations.recorder import MigrationRecorder

from schoolsoft_auth.client import client_for
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import EVERY_FAULT, python, run, timeout_for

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


def test_without_a_username_the_doctor_lists_org_ids_and_methods(schoolsoft):
    ok, text = run("schoolsoft_doctor")
    assert ok
    assert "sandbox:2  Sandlådeskolan Göteborg" in text
    assert "login methods for a student: 3 (SAML), 4 (password)" in text
    assert set(schoolsoft.steps()) == {"schools", "methods"}


def test_with_a_username_the_doctor_runs_each_step_once(doctor, dialect):
    ok, text = doctor()
    assert ok
    assert re.findall(rf"^(\w+) +{dialect} +[23]0\d +\d+ ms", text, re.M) == STEPS
    assert "code, state, redirect_uri" in text
    assert "JSESSIONID" in text


@pytest.mark.parametrize("step", ["schools", *STEPS])
def test_each_fault_gets_a_cause_and_a_setting(doctor, schoolsoft, settings, step):
    for fault in [404, *EVERY_FAULT]:
        settings.SCHOOLSOFT_TIMEOUT = timeout_for(fault)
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


def test_a_field_name_that_could_be_data_is_not_printed(doctor, schoolsoft):
    schoolsoft.fail("identity", 200, body={"987654": {}, "private@example.com": {}, "user": {}})
    assert "?, ?, user" in doctor()[1]


def test_a_service_with_no_identity_route_or_refresh_token_passes(doctor, schoolsoft):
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
def test_the_doctor_sends_nothing_until_the_settings_allow_it(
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


def test_the_report_ends_with_the_steps_that_were_not_tried(doctor, schoolsoft):
    ok, text = run("schoolsoft_doctor")
    assert (ok, "No problems found" in text) == (True, False)
    assert text.splitlines()[-1].startswith("Not tried: a sign-in with a password")
    *_, verdict, untried = doctor()[1].splitlines()
    assert (verdict, "--username" in untried, "--replay" in untried) == (
        "No problems found.",
        False,
        True,
    )


def test_urls_that_are_not_included_are_a_note(schoolsoft, settings):
    settings.ROOT_URLCONF = "django.contrib.auth.urls"
    ok, text = run("schoolsoft_doctor")
    assert (ok, "Note: The app's pages" in text) == (True, True)


def test_an_unapplied_migration_is_a_failure(schoolsoft):
    MigrationRecorder.Migration.objects.filter(app="schoolsoft_auth", name__gt="0002").delete()
    ok, text = run("schoolsoft_doctor")
    assert (ok, "wait for schoolsoft_auth" in text, "sandbox:2" in text) == (False, True, True)


def test_the_doctor_does_not_create_a_database_file(schoolsoft, tmp_path):
    where = {
        "DEMO_DIR": str(tmp_path),
        "ENV_FILE": str(tmp_path / "no"),
        "SANDBOX_URL": schoolsoft.url,
    }
    result = python("manage.py", "schoolsoft_doctor", **where)
    assert (result.returncode, "manage.py migrate" in result.stdout) == (1, True)
    assert not (tmp_path / "db.sqlite3").exists()


def test_a_cache_that_is_down_is_a_fault(schoolsoft, settings):
    backend = "django.core.cache.backends.redis.RedisCache"
    settings.CACHES = {"default": {"BACKEND": backend, "LOCATION": "redis://127.0.0.1:9"}}
    assert "FAILED. The cache fails" in run("schoolsoft_doctor")[1]


@pytest.mark.parametrize("typed", ["sandbox", "Sandlådeskolan Göteborg", "goteborg"])
def test_an_org_id_can_be_found_before_any_school_is_set(schoolsoft, settings, typed):
    del settings.SCHOOLSOFT_SCHOOLS
    ok, text = run("schoolsoft_doctor", f"--school={typed}")
    assert (ok, "sandbox:2  Sandlådeskolan" in text) == (True, True)
    assert "with --school" in run("schoolsoft_doctor")[1]
    assert "Try a part of it" in run("schoolsoft_doctor", "--school=north")[1]


def test_the_doctor_suggests_the_schools_setting_after_a_sign_in(doctor, settings):
    del settings.SCHOOLSOFT_SCHOOLS
    assert 'SCHOOLSOFT_SCHOOLS = ["sandbox:1"]' in doctor("--school=sandbox")[1]


@pytest.mark.parametrize(
    ("answer", "line", "verdict"),
    [
        (None, r"401 .* userMessage\n  It says: “Ingen aktiv", "refused"),
        ({"how": 403, "body": {"message": "No"}}, r"403 .* message\n  It says: “No”", "in doubt"),
        ({"how": 503}, "503", "a fault"),
        ({"how": 200, "body": {"access_token": "a"}}, "200 .* access_token", "accepted"),
    ],
)
def test_replay_reports_how_a_spent_token_is_answered(doctor, schoolsoft, answer, line, verdict):
    if answer:
        schoolsoft.fail("refresh", 200, body={"access_token": "a", "refresh_token": "r"}, times=1)
        schoolsoft.fail("refresh", **answer)
    ok, text = doctor("--replay")
    assert re.search(rf"^replay +query +{line}.*\n  Our verdict: {verdict}", text, re.M), text
    first, second = (call.query for call in schoolsoft.calls if call.step == "refresh")
    assert (ok, first) == (True, second)


def test_replay_needs_a_username_and_warns(schoolsoft):
    assert "needs --username" in run("schoolsoft_doctor", "--replay")[1]
    parser = load_command_class("schoolsoft_auth", "schoolsoft_doctor").create_parser("", "")
    assert "signing that pupil's apps out" in " ".join(parser.format_help().split())


def test_the_first_line_has_this_packages_version(schoolsoft):
    first = run("schoolsoft_doctor")[1].splitlines()[0]
    assert first.startswith(f"django-schoolsoft-auth {version('django-schoolsoft-auth')}, Python 3")


def test_a_renamed_field_fails_and_the_settings_are_not_blamed(doctor, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
    body = schoolsoft.student.as_session()
    body["school"] = body.pop("organization")
    schoolsoft.fail("identity", 200, body=body)
    schoolsoft.gives_refresh_tokens = False
    ok, text = doctor()
    assert re.findall(r"FAILED.* It has no (.*)\.", text) == ["refresh_token", "organization.id"]
    assert (ok, "would be refused" in text) == (False, False)


@pytest.fixture
def try_user(schoolsoft):
    def try_user(user):
        ok, text = run("schoolsoft_doctor", f"--user={user.username}")
        assert not re.search("|".join([r"/100[123]", "Sample", *schoolsoft.secrets]), text)
        return ok, text

    return try_user


WEB = ["cookies", "lessons", "agenda", "assignments", "lunch"]


@pytest.mark.parametrize("username", ["student", "guardian"])
def test_a_stored_account_is_tried_with_its_data_routes(schoolsoft, dialect, try_user, username):
    user = schoolsoft.sign_in(username=username)
    ok, text = try_user(user)
    steps = re.findall(r"(?m)^(\w+) +[.\w]+ +[23]0\d", text)
    if username == "guardian":
        assert steps == ["refresh", "identity", *[*WEB, "lunch", "news", "messages"] * 2]
    else:
        assert steps == ["refresh", "cookies", "identity", *WEB[1:], "news"] + ["schedule"] * (
            dialect == "json"
        )
    assert (ok, "No problems found" in text, "eventId, name" in text) == (True, True, True)
    assert {call.method for call in schoolsoft.calls if call.step == "data"} == {"GET"}
    assert (bool(client_for(user).refresh()), schoolsoft.spent_twice) == (True, 0)


def test_the_news_is_not_tried_for_a_student_without_an_org_id(schoolsoft, student, try_user):
    SchoolSoftAccount.objects.update(org_id=None)
    ok, text = try_user(student)
    assert (ok, "lessons" in text) == (True, True)
    assert [call for call in schoolsoft.calls if "news" in call.path] == []


def test_a_failing_data_route_is_explained_with_its_ids_masked(schoolsoft, try_user):
    user = schoolsoft.sign_in(username="guardian")
    schoolsoft.answer("eva/api/v2/parent/1003/schools/1/news", {"error": "Gone"}, status=410)
    schoolsoft.answer("rest-api/parent/calendar/lessons/agenda", "<html>")
    schoolsoft.answer("rest-api/parent/ps/assignments/start-page", b"")
    ok, text = try_user(user)
    assert "/parent/<id>/schools/<id>/news answered 410. It says: “Gone”." in text
    assert ("body is not JSON" in text, "Read them before you share" in text) == (True, True)
    assert (ok, text.endswith("Problems found: 3.")) == (False, True)


@pytest.mark.parametrize("step", ["refresh", "cookies", "identity", "data"])
@pytest.mark.parametrize("fault", [400, 503, "nonsense", "redirect", "cut"])
def test_a_stored_accounts_faults_are_reported_and_cost_no_token(schoolsoft, try_user, step, fault):
    user = schoolsoft.sign_in(username="guardian")
    schoolsoft.fail(step, fault)
    # Any JSON counts as data, because the fields of the data routes are not known for certain.
    assert try_user(user)[0] == ((step, fault) == ("data", "nonsense"))
    schoolsoft.recover()
    assert client_for(user).refresh()


def test_a_dead_grant_or_an_unknown_user_gets_a_clear_error(schoolsoft, student, try_user):
    assert "Django username" in run("schoolsoft_doctor", "--user=student")[1]
    schoolsoft.revoke_tokens()
    text = try_user(student)[1]
    assert ("It says: “Ingen aktiv" in text, "no valid access token" in text) == (True, True)
    assert "cannot be used. The grant is dead." in try_user(student)[1]


def test_an_inactive_users_account_is_not_tried(schoolsoft, student, try_user):
    User.objects.update(is_active=False)
    assert (try_user(student)[0], schoolsoft.calls) == (False, [])


def test_a_pupil_whom_the_site_would_refuse_is_named(doctor, schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:2", "sandbox:3"]
    assert "This account would be refused" in doctor("--school=sandbox")[1]


def test_a_school_that_is_not_allowed_gets_no_password(doctor, schoolsoft):
    assert ("--school must be" in doctor("--school=other")[1], schoolsoft.calls) == (True, [])
