"""The site's other backends and login forms. tests/neighbours/ tests the real packages."""

import pytest
from asgiref.sync import async_to_sync
from django.conf.urls.i18n import i18n_patterns
from django.contrib import admin
from django.contrib.auth import aauthenticate, authenticate
from django.contrib.auth.backends import BaseBackend
from django.contrib.auth.models import User
from django.contrib.auth.signals import user_logged_in
from django.contrib.auth.views import LoginView
from django.core.exceptions import PermissionDenied
from django.test import Client
from django.urls import path

from schoolsoft_auth.backends import SchoolSoftBackend
from schoolsoft_auth.models import SchoolSoftAccount

from ..site import urls
from ..tools import BACKEND, ago, errors, log_in, refuse_refresh, run, start, who

LOCAL = "django.contrib.auth.backends.ModelBackend"
STUDENT = {"username": "student", "password": "sandbox"}
ADMIN_NAMES = [
    "site_admin",
    "wagtailadmin_home",
    "administration",
    "adminpanel",
    "myadminsite",
    "dbadmin",
    "siteadministration",
    "admintonight",
    "badminton_admin",
]
OTHER_NAMES = ["badminton", "book-Badminton-court", "uploadminutes"]
urlpatterns = [
    *urls.urlpatterns,
    *(path(f"named/{name}/", LoginView.as_view(), name=name) for name in ADMIN_NAMES + OTHER_NAMES),
    path("editors/", LoginView.as_view(template_name="admin/login.html"), name="cmsadmin_login"),
    *i18n_patterns(path("förvaltning/", (admin.site.get_urls(), "admin", "office"))),
]


class SecondFactorBackend(SchoolSoftBackend):
    def user_has_second_factor(self, user):
        return True


class RosterBackend(SecondFactorBackend):
    def get_or_create_user(self, identity):
        return User.objects.get_or_create(username="listed", password="!")[0]


def by_form(client, schoolsoft):
    return log_in(client)


def by_browser(client, schoolsoft):
    return client.get(schoolsoft.approve(start(client)))


def by_json(client, schoolsoft):
    return client.post("/api/login", STUDENT, "application/json")


def by_json_in_two_steps(client, schoolsoft):
    begun = client.post("/api/v2/initiate", STUDENT, "application/json")
    return (
        client.post("/api/v2/callback", begun.json(), "application/json")
        if begun.status_code == 200
        else begun
    )


def by_connect(client, schoolsoft):
    return client.post("/accounts/connect/", STUDENT | {"local_password": "local-password"})


OUR_ROUTES = [by_form, by_browser, by_json, by_json_in_two_steps]


class TestSecondFactor:
    @pytest.fixture(autouse=True)
    def _on(self, settings):
        settings.AUTHENTICATION_BACKENDS = [LOCAL, f"{__name__}.SecondFactorBackend"]

    @pytest.fixture
    def user(self, client, schoolsoft, local_user):
        client.force_login(local_user)
        assert by_connect(client, schoolsoft).status_code == 302
        return local_user

    @pytest.mark.parametrize("route", OUR_ROUTES)
    @pytest.mark.parametrize("someone_else", [False, True])
    def test_our_routes_say_how_to_sign_in_instead(self, schoolsoft, user, route, someone_else):
        browser, before = Client(), SchoolSoftAccount.objects.get().revision
        name = schoolsoft.sign_in(browser, "sibling").username if someone_else else "AnonymousUser"
        assert "own sign-in page instead" in route(browser, schoolsoft).text
        assert (who(browser), SchoolSoftAccount.objects.get(user=user).revision) == (name, before)

    def test_no_other_form_signs_them_in(self, client, user):
        (browser := Client()).post("/stock/", STUDENT)
        assert who(browser) == "AnonymousUser"
        assert authenticate(**STUDENT) is async_to_sync(aauthenticate)(**STUDENT) is None

    @pytest.mark.parametrize("route", [*OUR_ROUTES, by_connect])
    def test_a_dead_link_is_reauthorized_without_a_new_login(self, client, schoolsoft, user, route):
        refuse_refresh(schoolsoft, user)
        logins = []
        user_logged_in.connect(receiver := lambda **kwargs: logins.append(kwargs))
        assert route(client, schoolsoft).status_code in (200, 302)
        user_logged_in.disconnect(receiver)
        assert (logins, client.get("/lessons/").status_code) == ([], 200)

    def test_reauthorizing_does_not_sign_out_a_user_with_no_password(
        self, client, schoolsoft, user
    ):
        User.objects.update(password="!")
        refuse_refresh(schoolsoft, user)
        client.force_login(User.objects.get())
        by_form(client, schoolsoft)
        assert client.get("/lessons/").status_code == 200

    def test_a_user_created_by_the_app_is_exempt_until_they_have_a_password(
        self, client, schoolsoft
    ):
        assert log_in(client).status_code == 302
        client.get("/set-password/")
        assert errors(log_in(Client())) == ["second_factor_required"]

    def test_a_user_from_an_overridden_get_or_create_user_is_not_exempt(
        self, client, schoolsoft, settings
    ):
        settings.AUTHENTICATION_BACKENDS = [f"{__name__}.RosterBackend"]
        assert errors(log_in(client)) == ["second_factor_required"]
        assert not SchoolSoftAccount.objects.exists()


class DenyingBackend(BaseBackend):
    def authenticate(self, request, username, password):
        raise PermissionDenied


class AcceptAllBackend(BaseBackend):
    seen = []

    def authenticate(self, request, **credentials):
        self.seen.append(credentials)
        return User.objects.get(username="local")


class CrashingBackend(BaseBackend):
    def authenticate(self, request, username, password):
        return password.strip()


@pytest.mark.parametrize("route", [by_form, by_json, by_json_in_two_steps])
def test_permission_denied_from_another_backend_stops_the_password_being_sent(
    client, schoolsoft, settings, local_user, route
):
    others = [
        f"{__name__}.{name}" for name in ("AcceptAllBackend", "CrashingBackend", "DenyingBackend")
    ]
    settings.AUTHENTICATION_BACKENDS = [*others, BACKEND]
    assert "blocked signing in" in route(client, schoolsoft).text
    assert (schoolsoft.calls, who(client)) == ([], "AnonymousUser")


def test_no_other_backend_sees_the_password_or_signs_anyone_in(
    client, schoolsoft, settings, local_user
):
    remote = "django.contrib.auth.backends.RemoteUserBackend"
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.AcceptAllBackend", remote, BACKEND]
    AcceptAllBackend.seen.clear()
    log_in(client)
    assert AcceptAllBackend.seen == [{"username": "student", "password": None}]
    assert who(client) == "sandbox-student-1001"


@pytest.mark.urls(__name__)
@pytest.mark.parametrize(
    ("url", "target", "is_sent"),
    [
        ("/editors/", "", False),
        ("/stock/", "/admin/", False),
        ("/stock/", "/admin", False),
        ("/stock/", "../admin/auth/user/?q=a", False),
        ("/stock/", "http://testserver/sv/f%C3%B6rvaltning/auth/", False),
        ("/stock/?next=/admin/", "", False),
        ("/stock/", "/lessons/?from=/admin/", True),
        ("/stock/", "http://[", True),
        ("/stock/", "/" + "a/" * 5000, True),
    ],
    ids=lambda value: str(value)[:30],
)
def test_nothing_is_sent_from_a_login_for_administrators(client, schoolsoft, url, target, is_sent):
    client.post(url, STUDENT | {"next": target})
    assert bool(schoolsoft.calls) == is_sent


@pytest.mark.urls(__name__)
@pytest.mark.parametrize("name", OTHER_NAMES)
def test_a_next_page_about_badminton_is_not_an_admins(client, schoolsoft, name):
    client.post("/stock/", STUDENT | {"next": f"/named/{name}/"})
    assert who(client) == "sandbox-student-1001"


@pytest.mark.urls(__name__)
@pytest.mark.parametrize("name", ADMIN_NAMES)
def test_a_next_page_with_admin_anywhere_in_its_name_is_an_admins(client, schoolsoft, name):
    client.post("/stock/", STUDENT | {"next": f"/named/{name}/"})
    assert not schoolsoft.calls


@pytest.mark.parametrize("typed", ["Åsa.b", "ÅSA.B", "a\u030asa.b", " ASA@Example.com"])
def test_no_password_is_sent_for_a_local_users_name_or_email(client, schoolsoft, typed):
    User.objects.create_user("åsa.b", "asa@example.com", "local-password")
    client.post("/stock/", {"username": typed, "password": "typo"})
    assert not schoolsoft.calls
    client.post("/stock/", {"username": "Åsaxb", "password": "typo"})
    assert schoolsoft.calls


def test_other_forms_can_be_switched_off(client, schoolsoft, settings):
    settings.SCHOOLSOFT_OTHER_FORMS = False
    client.post("/stock/", STUDENT)
    assert (authenticate(**STUDENT), schoolsoft.calls) == (None, [])
    assert authenticate(**STUDENT, school="sandbox")
    assert log_in(client).status_code == 302


def test_forget_after_spares_a_user_who_authenticates_without_login(schoolsoft, student):
    User.objects.update(last_login=ago(days=200))
    authenticate(**STUDENT)
    assert "0 disconnected" in run("schoolsoft_refresh", "--forget-after=180")[1]


class NobodyBackend(SchoolSoftBackend):
    def get_or_create_user(self, identity):
        return None


def test_a_hook_that_returns_no_user_refuses_the_sign_in(client, schoolsoft, settings):
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.NobodyBackend"]
    assert errors(log_in(client)) == ["not_allowed"]
