"""The phone apps guide, with the real django-oauth-toolkit and over HTTP."""

import shlex
from contextlib import contextmanager
from importlib import import_module

import pytest
import requests
from django.contrib.auth.models import Group, User
from django.db import DatabaseError
from django.db.models.signals import pre_delete
from oauth2_provider.models import AccessToken, RefreshToken

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ReauthenticationRequired
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.signals import sessions_ended

from ...manual import ROOT, code_in
from ...tools import UPDATE_THE_APP, ago, python, refuse_refresh, run
from . import guide
from .phone import Browser, Phone

pytestmark = pytest.mark.django_db(transaction=True)
both_roles = pytest.mark.parametrize("username", ["student", "guardian"])
WORKS = (200, 200)


@pytest.fixture
def new_phone(live_server, schoolsoft):
    """Register the app with the guide's command, and return a function that makes a phone."""
    command = code_in(guide.PAGE, language="sh")[1].split("manage.py")[-1]
    assert "successfully" in run(*shlex.split(command.replace("\\\n", "")))[1]
    return lambda: Phone(live_server.url, schoolsoft)


@pytest.fixture
def phone(new_phone):
    return new_phone()


def account():
    return SchoolSoftAccount.objects.earliest("pk")


def assert_revoked(phone):
    assert (phone.statuses(), phone.refresh()) == ((401, 401), 400)


def die_in_a_job(phone, schoolsoft):
    refuse_refresh(schoolsoft, account().user)


def die_in_a_view(phone, schoolsoft):
    schoolsoft.revoke_tokens()
    response = phone.get("unmarked")
    assert (response.status_code, response.json()) == (401, {"error": "reauthentication_required"})


def disconnect(phone, schoolsoft):
    phone.browser.open("/accounts/disconnect/")
    assert phone.browser.submit().ok


def disconnect_in_the_admin(phone, schoolsoft):
    User.objects.create_superuser("admin", password="admin-password")
    browser = Browser(phone.site, schoolsoft)
    browser.open("/admin/schoolsoft_auth/schoolsoftaccount/")
    browser.submit(username="admin", password="admin-password")
    browser.submit(action="disconnect", _selected_action=account().pk, index=0)
    assert browser.submit().ok


def forget(phone, schoolsoft):
    User.objects.filter(pk=account().user_id).update(last_login=ago(days=200))
    assert phone.statuses() == WORKS  # Using the app does not count as signing in.
    assert run("schoolsoft_refresh", "--forget-after=180")[0]


def delete_row(phone, schoolsoft):
    account().delete()


ENDINGS = [die_in_a_job, die_in_a_view, disconnect, disconnect_in_the_admin, forget, delete_row]


def put_in_doubt(schoolsoft, times=1):
    schoolsoft.fail("refresh", times=times, **UPDATE_THE_APP)
    with pytest.raises(ReauthenticationRequired):
        client_for(account().user).refresh()


def local_browser(phone):
    browser = Browser(phone.site, phone.browser.schoolsoft)
    browser.open("/stock/")
    browser.submit(username="local", password="local-password", next="/who/")
    assert browser.page.text == "local"
    return browser


def connect_again(phone):
    browser = local_browser(phone)
    browser.open("/accounts/connect/")
    browser.submit(username="student", password="sandbox", local_password="local-password")
    assert (account().user.username, account().is_active) == ("local", True)


@contextmanager
def failing_receiver():
    """Make the guide's receiver fail before it has deleted a token."""

    def fail(**kwargs):
        raise DatabaseError

    pre_delete.connect(fail, RefreshToken)
    try:
        yield
    finally:
        pre_delete.disconnect(fail, RefreshToken)


class TestSetUp:
    def test_every_block_is_pasted_where_the_page_says(self):
        text = (ROOT / guide.PAGE).read_text()
        places = {
            "settings.py": guide.SETTINGS,
            "phone/auth.py": guide.AUTH,
            "phone/models.py": guide.MODELS,
            "urls.py": guide.URLS,
        }
        assert list(places.values()) == code_in(guide.PAGE)
        assert [
            name for name in places if f"`{name}`:\n\n```python\n{places[name]}" not in text
        ] == []

    def test_the_checks_pass(self):
        assert run("check", "--fail-level=ERROR")[0]

    def test_a_process_that_loads_no_urls_has_the_receiver(self):
        code = (
            "import django; django.setup()\n"
            "from schoolsoft_auth.signals import sessions_ended\n"
            "print(sessions_ended.has_listeners())"
        )
        result = python("-c", code, DJANGO_SETTINGS_MODULE=f"{__package__}.settings")
        assert result.stdout == "True\n", result.stderr

    def test_a_guardian_cannot_register_a_client(self, phone):
        phone.sign_in("guardian")
        for path in ("applications/", "applications/register/", "register/"):
            assert phone.browser.open(f"/o/{path}").status_code == 404


class TestSigningIn:
    @both_roles
    def test_the_app_reads_data_and_refreshes(self, phone, schoolsoft, username):
        phone.sign_in(username)
        assert phone.get().json() == f"Sample {username.title()}"
        assert (phone.refresh(), phone.statuses()) == (200, WORKS)
        assert "private" in phone.get().headers["Cache-Control"]
        assert not set(phone.tokens.values()) & set(schoolsoft.secrets)

    def test_the_api_needs_a_token(self, phone):
        phone.sign_in()
        assert requests.get(f"{phone.site}/app/me/").status_code == 401
        assert phone.browser.session.get(f"{phone.site}/app/me/").status_code == 401

    def test_pkce_with_s256_is_required(self, phone):
        phone.sign_in()
        for changes in ({"code_challenge": None}, {"code_challenge_method": "plain"}):
            phone.begin(**changes)
            assert phone.approve()["error"] == "invalid_request"
        phone.begin()
        code = phone.approve()["code"]
        phone.verifier = "wrong" * 10
        assert phone.exchange(code) == 400

    def test_the_app_cannot_send_a_password(self, phone, schoolsoft):
        assert phone.ask_for_tokens("password", username="student", password="sandbox") == 400
        assert schoolsoft.calls == []

    def test_only_hashes_are_stored(self, phone):
        phone.sign_in()
        assert (AccessToken.objects.get().token, RefreshToken.objects.get().token) == ("", "")

    def test_a_reused_refresh_token_signs_the_phone_out(self, phone):
        spent = phone.sign_in().tokens["refresh_token"]
        assert phone.refresh() == 200
        assert phone.ask_for_tokens("refresh_token", refresh_token=spent) == 400
        assert_revoked(phone)

    def test_a_sibling_signs_in_on_the_same_phone(self, phone):
        phone.sign_in()
        assert phone.post("/o/revoke_token/", token=phone.tokens["refresh_token"]).ok
        assert_revoked(phone)
        assert phone.sign_in("sibling").get().json() == "Sample Sibling"

    def test_a_local_user_without_an_account_gets_no_code(self, phone, local_user):
        phone.browser = local_browser(phone)
        phone.begin()
        assert phone.browser.path == "/accounts/login/"

    @both_roles
    def test_a_grant_in_doubt_leads_to_the_login_page(self, phone, schoolsoft, username):
        phone.sign_in(username)
        schoolsoft.expire_token(account().user)
        put_in_doubt(schoolsoft, times=2)
        assert phone.get("lunch").json() == {"error": "reauthentication_required"}
        phone.begin()
        phone.browser.sign_in(username)
        assert (phone.exchange(phone.approve()["code"]), phone.statuses()) == (200, WORKS)


class TestEndings:
    @pytest.mark.parametrize("end", ENDINGS)
    def test_a_guardians_tokens_are_revoked_for_good(self, phone, schoolsoft, end):
        phone.sign_in("guardian").begin()
        code = phone.approve()["code"]
        end(phone, schoolsoft)
        assert_revoked(phone)
        assert phone.exchange(code) == 400
        schoolsoft.sign_in(username="guardian")
        assert_revoked(phone)

    @pytest.mark.parametrize("end", ENDINGS)
    def test_a_linked_pupils_tokens_are_revoked_for_good(self, phone, schoolsoft, linked, end):
        phone.sign_in().begin()
        code = phone.approve()["code"]
        end(phone, schoolsoft)
        assert_revoked(phone)
        connect_again(phone)
        assert_revoked(phone)
        assert phone.exchange(code) == 400

    def test_all_of_one_persons_phones_are_signed_out_and_no_others(self, new_phone, schoolsoft):
        first, second, other = (new_phone().sign_in(n) for n in ("student", "student", "sibling"))
        disconnect(first, schoolsoft)
        assert_revoked(second)
        assert (other.refresh(), other.statuses()) == (200, WORKS)

    def test_a_sign_in_that_replaces_a_doubt_revokes_them(self, phone, new_phone, schoolsoft):
        phone.sign_in()
        put_in_doubt(schoolsoft)
        assert new_phone().sign_in().statuses() == WORKS
        assert_revoked(phone)

    def test_a_pupils_return_revokes_them(self, phone, new_phone, schoolsoft, settings):
        settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
        phone.sign_in()
        schoolsoft.student.org_id = 2
        SchoolSoftAccount.objects.update(facts_at=ago(days=2))
        assert run("schoolsoft_refresh")[0]
        assert phone.statuses() == (403, 403)
        schoolsoft.student.org_id = 1
        assert new_phone().sign_in().statuses() == WORKS
        assert_revoked(phone)

    def test_ordinary_events_leave_the_phone_signed_in(self, phone, new_phone, schoolsoft):
        phone.sign_in()
        user = account().user
        new_phone().sign_in()
        phone.browser.open("/accounts/logout/")
        phone.browser.submit()
        assert phone.browser.open("/who/").text == "AnonymousUser"
        put_in_doubt(schoolsoft)
        assert phone.get().ok
        client_for(user).refresh()
        schoolsoft.expire_token(user)
        schoolsoft.outage()
        assert phone.statuses() == (200, 503)
        schoolsoft.recover()
        assert (phone.statuses(), phone.refresh()) == (WORKS, 200)

    @pytest.mark.parametrize("change", ["school", "role", "inactive"])
    @both_roles
    def test_someone_who_is_shut_out_gets_a_403_without_a_call(
        self, phone, schoolsoft, settings, username, change
    ):
        phone.sign_in(username)
        schoolsoft.expire_token(account().user)
        schoolsoft.calls.clear()
        if change == "school":
            settings.SCHOOLSOFT_SCHOOLS = ["another"]
        elif change == "role":
            settings.SCHOOLSOFT_ROLES = list({"student", "guardian"} - {username})
        else:
            User.objects.update(is_active=False)
        assert (phone.statuses(), phone.get("permissions").status_code) == ((403, 403), 403)
        assert schoolsoft.calls == []


class TestFailures:
    @pytest.mark.parametrize("end", [die_in_a_job, disconnect])
    def test_the_next_sign_in_makes_up_for_a_failure(
        self, phone, new_phone, schoolsoft, caplog, end
    ):
        phone.sign_in()
        with failing_receiver():
            end(phone, schoolsoft)
        assert "django.dispatch" in {record.name for record in caplog.records}
        assert (AccessToken.objects.count(), phone.statuses()) == (1, (401, 401))
        assert new_phone().sign_in().statuses() == WORKS
        assert_revoked(phone)

    @pytest.mark.parametrize("event", ["doubt", "link"])
    def test_a_failure_that_nothing_repeats_is_mended_by_hand(
        self, phone, new_phone, schoolsoft, linked, event
    ):
        phone.sign_in()
        with failing_receiver():
            if event == "doubt":
                put_in_doubt(schoolsoft)
                assert new_phone().sign_in().statuses() == WORKS
            else:
                disconnect(phone, schoolsoft)
        if event == "link":
            assert phone.statuses() == (401, 401)
            connect_again(phone)
        assert phone.statuses() == WORKS
        import_module("phone.models").revoke_app_tokens(linked)
        assert_revoked(phone)

    def test_the_revocation_outlives_the_views_rollback(self, phone, schoolsoft, atomic_requests):
        die_in_a_view(phone.sign_in(), schoolsoft)
        assert_revoked(phone)

    @pytest.mark.parametrize("end", [die_in_a_view, delete_row])
    def test_the_revocation_outlives_another_receivers_failed_query(self, phone, schoolsoft, end):
        def fail(**kwargs):
            Group.objects.create(name="Taken")

        Group.objects.create(name="Taken")
        phone.sign_in()
        sessions_ended.connect(fail)
        try:
            end(phone, schoolsoft)
        finally:
            sessions_ended.disconnect(fail)
        assert_revoked(phone)
