"""Signing in with a password at the app's own form."""

import pytest
from django.contrib.auth import authenticate
from django.contrib.auth.models import Group, User
from django.contrib.auth.signals import user_login_failed
from django.db import connection
from django.test import Client

from schoolsoft_auth import signals
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import EVERY_FAULT, errors, log_in, run_concurrently, stored, timeout_for, who


def test_password_sign_in_stores_encrypted_tokens_that_views_refresh_and_use(
    client, schoolsoft, dialect
):
    assert client.get("/lessons/")["Location"] == "/accounts/login/?next=/lessons/"
    assert log_in(client, next="/lessons/")["Location"] == "/lessons/"
    user = User.objects.get()
    account = user.schoolsoft_account
    assert (account.school, account.org_id, account.role) == ("sandbox", 1, "student")
    assert (account.subject, account.dialect, account.status) == ("1001", dialect, "valid")
    assert (user.get_full_name(), user.email) == ("Sample Student", "student@example.com")
    assert not (user.has_usable_password() or user.is_staff)
    columns = stored(SchoolSoftAccount, "access_token", "refresh_token", "cookies_json")[0]
    assert all(column.startswith("gAAAAA") for column in columns)

    schoolsoft.expire_token(user)
    schoolsoft.expire_cookies()
    schoolsoft.calls.clear()
    assert len(client.get("/lessons/").json()) == 10
    assert len(client.get("/lunch/").json()) == 5
    assert schoolsoft.steps() == ["refresh", "data", "cookies", "data", "data"]


def test_sign_in_is_four_calls_on_one_connection_and_no_password_hash(client, schoolsoft, settings):
    settings.PASSWORD_HASHERS = ["no.such.Hasher"]
    assert log_in(client).status_code == 302
    assert schoolsoft.steps() == ["password", "token", "cookies", "identity"]
    assert len({call.connection for call in schoolsoft.calls}) == 1
    assert {call.headers["User-Agent"] for call in schoolsoft.calls} == {"django-schoolsoft-auth"}


def test_auto_remembers_the_dialect_that_worked(client, schoolsoft):
    schoolsoft.dialect = "json"
    log_in(client)
    log_in(Client())
    assert [c.method for c in schoolsoft.calls if c.step == "password"] == ["GET", "POST", "POST"]


def test_the_json_setting_keeps_the_password_out_of_urls(client, schoolsoft, settings):
    settings.SCHOOLSOFT_DIALECT = "json"
    assert errors(log_in(client)) == ["protocol_error"]
    assert [call.query for call in schoolsoft.calls] == [{}]


@pytest.mark.parametrize(
    ("status", "body", "code", "calls"),
    [
        (401, b"", "invalid_credentials", 1),
        (400, {"error": "x"}, "invalid_credentials", 1),
        (200, {"userMessage": "Fel"}, "invalid_credentials", 1),
        (404, {"userMessage": "Fel"}, "invalid_credentials", 1),
        (404, {"userMessage": "Vi kunde inte hitta användaren"}, "unknown_user", 1),
        (401, {"userMessage": "Ingen klient"}, "client_refused", 1),
        (401, "<html>", "protocol_error", 1),
        (429, {"userMessage": "Vänta"}, "unavailable", 1),
        (501, {"userMessage": "Nej"}, "unavailable", 1),
        (200, {"code": "c", "state": "not ours"}, "protocol_error", 1),
        (404, "<html>", "protocol_error", 2),
        (405, b"", "protocol_error", 2),
        (501, b"", "protocol_error", 2),
    ],
)
def test_only_a_missing_route_sends_the_password_again(
    client, schoolsoft, status, body, code, calls
):
    schoolsoft.fail("password", status, body=body)
    assert errors(log_in(client)) == [code]
    assert schoolsoft.steps() == ["password"] * calls


@pytest.mark.parametrize("step", ["password", "token", "cookies", "identity"])
def test_no_fault_is_reported_as_a_wrong_password(client, schoolsoft, settings, dialect, step):
    for fault in EVERY_FAULT:
        settings.SCHOOLSOFT_TIMEOUT = timeout_for(fault)
        schoolsoft.recover()
        schoolsoft.fail(step, fault)
        assert errors(log_in(client))[0] in ("unavailable", "protocol_error", "client_refused"), (
            fault
        )
    assert not User.objects.exists()


@pytest.mark.parametrize(
    ("step", "status", "body"),
    [
        ("token", 404, {"userMessage": "Ingen aktiv inloggnings-session"}),
        ("token", 200, {"access_token": ""}),
        ("token", 200, b"not-a-jwt"),
        ("cookies", 200, {}),
        ("cookies", 401, b""),
        ("identity", 401, b""),
        ("identity", 404, "<html>"),
        ("identity", 200, {"user": {"userName": "student"}, "userType": {"id": 1}}),
    ],
)
def test_a_useless_reply_after_the_password_signs_nobody_in(client, schoolsoft, step, status, body):
    schoolsoft.fail(step, status, body=body)
    assert errors(log_in(client)) == ["protocol_error"]
    assert not User.objects.exists()


def test_the_form_names_the_cause_of_each_failure(client, schoolsoft, student):
    assert "Wrong username or password" in log_in(client, password="x").text
    assert "not allowed on this site" in log_in(client, school="example").text
    User.objects.update(is_active=False)
    assert "is inactive" in log_in(client).text
    schoolsoft.outage()
    assert "Your password has not been refused" in log_in(client).text


def test_a_username_is_the_same_user_however_it_is_typed(schoolsoft, dialect):
    schoolsoft.add("åsa@öäå")
    for typed in ("åsa@öäå", "  ÅSA@ÖÄÅ ", "a\u030asa@öäå"):
        assert log_in(Client(), typed).status_code == 302
    assert User.objects.count() == 1


@pytest.mark.parametrize(
    "password", [" a b ", "a&b=c#d+%41%", "ﬁa\u030a😀", "\t\"'\\\x00", "x" * 1024]
)
def test_a_password_arrives_byte_for_byte(client, schoolsoft, dialect, password):
    schoolsoft.student.password = password
    assert log_in(client, password=password).status_code == 302


@pytest.mark.parametrize(
    ("username", "password"), [("a", ""), (" ", "a"), ("a" * 255, "a"), ("a", "a" * 1025)]
)
def test_impossible_credentials_make_no_call(client, schoolsoft, username, password):
    assert errors(log_in(client, username, password))
    assert not schoolsoft.calls


@pytest.mark.parametrize(
    "typed",
    [
        "Sandbox",
        " sandbox/ ",
        "sandbox:1",
        "https://sms.schoolsoft.se/sandbox/jsp/Login.jsp?x=1",
        "sms13.schoolsoft.se/Sandbox",
        "{url}/sandbox/react/#/login",
    ],
)
def test_a_school_can_be_typed_as_a_slug_or_a_url(client, schoolsoft, settings, typed):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1", "example"]
    assert log_in(client, school=typed.format(url=schoolsoft.url)).status_code == 302
    assert schoolsoft.calls[0].query["orgid"] == "1"


@pytest.mark.parametrize(
    "typed",
    [
        "",
        "No Such School",
        "nosuch",
        "a/b",
        "..",
        "sandbox/../x",
        "sandbox?x",
        "https://example.com/sandbox",
    ],
)
def test_a_bad_school_is_told_what_to_enter_and_sent_no_password(
    client, schoolsoft, settings, typed
):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    assert "short name that follows" in log_in(client, school=typed).text
    assert "password" not in schoolsoft.steps()


@pytest.mark.parametrize("typed", ["example", "sandbox:2"])
def test_the_allow_list_is_checked_before_any_call(client, schoolsoft, settings, typed):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
    assert errors(log_in(client, school=typed)) == ["school_not_allowed"]
    assert not schoolsoft.calls


def test_the_allow_list_is_checked_against_the_school_in_the_profile(
    client, schoolsoft, settings, dialect
):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1", "sandbox:3"]
    assert errors(log_in(client, "sibling", school="sandbox")) == ["school_not_allowed"]
    assert not User.objects.exists()


def test_staff_are_refused(client, schoolsoft):
    schoolsoft.add("teacher", role="staff")
    assert errors(log_in(client, "teacher")) == ["wrong_role"]


@pytest.mark.parametrize("target", ["https://example.com/", "//example.com/", "javascript:x"])
def test_next_on_another_host_is_ignored(client, schoolsoft, target):
    assert log_in(client, next=target)["Location"] == "/plain/"


def test_a_superusers_name_and_address_link_nothing(client, schoolsoft, admin_user):
    schoolsoft.add(admin_user.username, email=admin_user.email)
    User.objects.create_superuser("sandbox-student-1004")
    log_in(client, admin_user.username)
    user = SchoolSoftAccount.objects.get().user
    assert who(client) == user.username
    assert not (user.is_staff or user.is_superuser)


def test_one_id_in_two_tenants_or_roles_is_three_users(schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox", "example"]
    schoolsoft.add("elsewhere", id=1001, school="example")
    schoolsoft.guardian.id = 1001
    assert len({schoolsoft.sign_in(username=n) for n in ("student", "elsewhere", "guardian")}) == 3


def test_a_renamed_or_moved_pupil_updates_the_same_user(client, schoolsoft, student):
    person = schoolsoft.student
    person.username, person.last_name, person.org_id = "renamed", "Long\x00" + "x" * 200, 2
    person.email = "not an address"
    log_in(client, "renamed")
    user = User.objects.get()
    assert (user.pk, user.schoolsoft_account.org_id) == (student.pk, 2)
    assert (user.last_name, user.email) == ("Long " + "x" * 145, "student@example.com")


class TestWithNoIdentityRoute:
    @pytest.fixture(autouse=True)
    def _no_identity_route(self, schoolsoft):
        schoolsoft.dialect, schoolsoft.has_identity_route = "json", False

    def test_names_that_differ_by_an_accent_are_two_users(self, schoolsoft):
        for name in ("asa", "åsa"):
            schoolsoft.add(name)
        for name in ("ASA", "Åsa", "åsa"):
            log_in(Client(), name, school="sandbox:1")
        accounts = SchoolSoftAccount.objects.order_by("pk").values_list("subject", "org_id")
        assert list(accounts) == [("name:asa", None), ("name:åsa", None)]

    def test_sign_in_fails_if_the_allow_list_needs_an_org_id(self, client, settings):
        settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
        assert errors(log_in(client)) == ["protocol_error"]

    def test_a_school_that_has_given_ids_must_go_on_giving_them(self, client, schoolsoft):
        schoolsoft.has_identity_route = True
        schoolsoft.sign_in(username="sibling")
        schoolsoft.has_identity_route = False
        assert errors(log_in(client)) == ["protocol_error"]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("url", ["/accounts/login/", "/stock/"])
def test_first_sign_ins_at_once_make_one_user(schoolsoft, atomic_requests, url):
    fields = {"username": "student", "password": "sandbox"}
    assert run_concurrently(8, lambda _: Client().post(url, fields).status_code) == [302] * 8
    assert User.objects.count() == 1


@pytest.mark.django_db(transaction=True)
def test_no_transaction_is_open_across_a_sign_in(client, schoolsoft, atomic_requests):
    seen = []

    def receiver(**kwargs):
        seen.append(connection.in_atomic_block)

    signals.account_connected.connect(receiver)
    log_in(client)
    assert seen == [False]


def test_user_login_failed_is_sent_without_the_password(client, schoolsoft):
    seen = []

    def receiver(credentials, **kwargs):
        seen.append(credentials)

    user_login_failed.connect(receiver)
    log_in(client, password="wrong")
    assert seen == [{"username": "student"}]


def test_the_login_page_is_uncached_escaped_csrf_protected_and_makes_no_call(schoolsoft, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    browser = Client(enforce_csrf_checks=True)
    page = browser.get("/accounts/login/", {"school": '"><script>', "next": '/"><script>'})
    assert "no-store" in page["Cache-Control"]
    assert "<script>" not in page.text
    assert 'aria-describedby="id_school_helptext"' in page.text
    assert "Its short name" in page.text
    for name in ("login", "start", "logout", "disconnect"):
        assert browser.post(f"/accounts/{name}/").status_code == 403
    assert not schoolsoft.calls


def test_managed_groups_are_synced_and_others_left_alone(schoolsoft, settings):
    settings.SCHOOLSOFT_GROUPS = {
        "student": ["Pupils"],
        "guardian": ["Guardians"],
        "sandbox": ["Tenant"],
        "sandbox:1": ["One"],
        "sandbox:2": ["Two"],
    }

    def groups(username):
        return {group.name for group in schoolsoft.sign_in(username=username).groups.all()}

    assert groups("student") == {"Pupils", "Tenant", "One"}
    User.objects.get().groups.add(Group.objects.create(name="Chess"))
    schoolsoft.student.org_id = 2
    assert groups("student") == {"Pupils", "Tenant", "Two", "Chess"}
    schoolsoft.student.org_id = 1
    assert groups("guardian") == {"Guardians", "Tenant", "One", "Two"}


@pytest.mark.parametrize("step", ["password", "identity"])
def test_the_cause_of_a_failure_is_logged_for_the_owner(client, schoolsoft, caplog, step):
    schoolsoft.fail(step, 502)
    log_in(client)
    assert f"A sign-in at sandbox failed: Unavailable. At the {step} step" in caplog.text
    assert "answered 502" in caplog.text


@pytest.mark.parametrize("typed", ["\u200bstu\u00addent\ufeff", "\u202a student\ufe0f \u202c"])
def test_invisible_marks_are_dropped_from_a_username(client, schoolsoft, typed):
    assert log_in(client, typed, school="sandbox\u200b").status_code == 302


def test_invisible_marks_do_not_hide_a_local_user(schoolsoft, local_user):
    User.objects.create_user("sam\u200cple", password="other")
    for typed in ("local\u200b", "\u200b", "sam\u200cple"):
        assert authenticate(username=typed, password="local-password") is None
    assert schoolsoft.calls == []
