"""A session opened through SchoolSoft lasts only while its account is valid."""

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth import BACKEND_SESSION_KEY, get_user
from django.contrib.auth.models import User
from django.contrib.auth.signals import user_logged_in
from django.db.models.signals import post_save
from django.http import HttpResponseForbidden
from django.test import AsyncClient, Client

from schoolsoft_auth.backends import SchoolSoftBackend
from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import BACKEND, errors, groups_of, log_in, queries, refuse_refresh, run, start, who

ANONYMOUS = "AnonymousUser"
LOCAL = "django.contrib.auth.backends.ModelBackend"
STUDENT = {"username": "student", "password": "sandbox"}


@pytest.fixture(params=["student", "linked"])
def user(request, db):
    """Return an app-created user, then a linked one. `client` is signed in through SchoolSoft."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["is refused", "is disconnected", "is deleted"])
def end_grant(request, schoolsoft):
    return {
        "is refused": lambda user: refuse_refresh(schoolsoft, user),
        "is disconnected": lambda user: SchoolSoftAccount.objects.get(user=user).disconnect(),
        "is deleted": lambda user: SchoolSoftAccount.objects.filter(user=user).delete(),
    }[request.param]


def sign_in_again(user):
    """Give the user a new grant, in another browser."""
    if user.has_usable_password() and not SchoolSoftAccount.objects.exists():
        (browser := Client()).force_login(user, LOCAL)
        browser.post("/accounts/connect/", STUDENT | {"local_password": "local-password"})
    log_in(browser := Client())
    assert who(browser) == SchoolSoftAccount.objects.get().user.username


def members_only(get_response):
    return lambda request: (
        get_response(request)
        if request.user.is_authenticated or request.path.startswith("/accounts/")
        else HttpResponseForbidden()
    )


class OwnQueryBackend(SchoolSoftBackend):
    def get_user(self, user_id):
        return User.objects.get(pk=user_id)


def test_checking_the_account_costs_no_extra_query(get, user):
    assert [queries(get, url) for url in ("/plain/", "/awho/", "/token/")] == [2, 2, 3]


def test_the_backend_alone_refuses_an_account_that_has_ended(user, end_grant):
    backend = SchoolSoftBackend()
    assert backend.get_user(user.pk) == async_to_sync(backend.aget_user)(user.pk) == user
    end_grant(user)
    assert backend.get_user(user.pk) is async_to_sync(backend.aget_user)(user.pk) is None


@pytest.mark.parametrize("url", ["/who/", "/awho/"])
def test_a_later_sign_in_revives_no_session(get, client, user, end_grant, url):
    end_grant(user)
    sign_in_again(user)
    assert get(url).text == ANONYMOUS
    assert "_auth_user_id" not in client.session


@pytest.mark.parametrize("form", ["/accounts/login/", "/wizard/"])
def test_a_copy_of_an_ended_session_gains_nothing_from_a_sign_in_with_it(
    client, linked, schoolsoft, form
):
    (thief := Client()).cookies["sessionid"] = client.cookies["sessionid"].value
    refuse_refresh(schoolsoft, linked)
    client.post(form, STUDENT)
    assert (who(client), who(thief)) == ("local", ANONYMOUS)


@pytest.mark.parametrize(("name", "value"), [("SCHOOLS", ["sandbox:2"]), ("ROLES", ["guardian"])])
def test_disallowing_a_school_or_role_blocks_sessions_until_it_is_allowed_again(
    get, user, settings, name, value
):
    before = getattr(settings, name := f"SCHOOLSOFT_{name}")
    setattr(settings, name, value)
    statuses = [get(url).status_code for url in ("/plain/", "/token/", "/atoken/", "/api/session")]
    assert statuses == [302, 403, 403, 403]
    assert SchoolSoftBackend().get_user(user.pk) is None
    setattr(settings, name, before)
    assert [get(url).status_code for url in ("/plain/", "/lessons/")] == [200, 200]


def test_a_school_list_that_is_changed_in_place_is_read_again(client, student, settings):
    settings.SCHOOLSOFT_SCHOOLS = schools = ["example", "sandbox"]
    assert who(client) == student.username
    schools.pop()
    assert who(client) == ANONYMOUS


def test_someone_who_is_no_longer_allowed_can_still_disconnect(client, user, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["example"]
    assert "is disconnected" in client.post("/accounts/disconnect/", follow=True).text
    assert not SchoolSoftAccount.objects.filter(state="active").exists()


@pytest.mark.parametrize("how", ["a new grant", "a new password"])
def test_an_ended_session_cannot_disconnect(client, linked, schoolsoft, settings, how):
    if how == "a new grant":
        refuse_refresh(schoolsoft, linked)
        sign_in_again(linked)
    else:
        linked.set_password("another")
        linked.save()
    settings.SCHOOLSOFT_SCHOOLS = ["example"]
    location = client.post("/accounts/disconnect/")["Location"]
    assert location == "/accounts/login/?next=/accounts/disconnect/"
    assert SchoolSoftAccount.objects.get().state == "active"


def test_a_guardians_session_is_valid_while_any_child_is_allowed(client, schoolsoft, settings):
    guardian = schoolsoft.sign_in(client, "guardian")
    assert queries(client.get, "/plain/") == 2
    for schools, name in [(["sandbox:2"], guardian.username), (["sandbox:3"], ANONYMOUS)]:
        settings.SCHOOLSOFT_SCHOOLS = schools
        assert who(client) == name


def test_a_pupil_who_has_moved_away_loses_the_old_session(client, schoolsoft, student, settings):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1", "sandbox:3"]
    settings.SCHOOLSOFT_GROUPS = {"student": ["Pupils"]}
    schoolsoft.sign_in()
    schoolsoft.student.org_id = 2
    assert errors(log_in(Client(), school="sandbox")) == ["school_not_allowed"]
    assert (who(client), client.get("/lessons/").status_code) == (ANONYMOUS, 403)
    assert groups_of(student) == set()
    schoolsoft.student.org_id = 1
    assert (schoolsoft.sign_in(), who(client)) == (student, ANONYMOUS)


def test_a_guardian_whose_children_have_left_loses_the_old_session(client, schoolsoft):
    schoolsoft.sign_in(client, "guardian")
    schoolsoft.guardian.children = []
    back = schoolsoft.approve(start(phone := Client(), role="guardian"), "guardian")
    assert (phone.get(back).status_code, who(client)) == (403, ANONYMOUS)


def test_a_typo_in_the_schools_setting_does_not_end_a_guardians_session(
    client, schoolsoft, settings
):
    schoolsoft.sign_in(client, "guardian")
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:11"]
    back = schoolsoft.approve(start(phone := Client(), role="guardian"), "guardian")
    assert phone.get(back).status_code == 403
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1"]
    assert client.get("/cookies/").status_code == 200


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("signs_in_again", [False, True])
def test_saving_the_user_after_a_refused_refresh_revives_no_session(
    client, schoolsoft, student, signs_in_again
):
    schoolsoft.expire_token(student)
    schoolsoft.revoke_tokens()
    assert client.get("/unmarked/swallow/").status_code == 200
    if signs_in_again:
        sign_in_again(student)
        # The auth hash must differ too, because Channels checks only the hash.
        assert client.session["_auth_user_hash"] != User.objects.get().get_session_auth_hash()
    assert who(client) == ANONYMOUS


def test_a_session_ends_although_its_user_has_since_set_a_password(client, student, end_grant):
    client.get("/set-password/")
    assert who(client) == student.username
    end_grant(student)
    assert who(client) == ANONYMOUS


def test_a_session_ends_although_login_got_another_copy_of_the_user(linked, end_grant):
    (browser := Client()).post("/wizard/", STUDENT)
    assert who(browser) == "local"
    end_grant(linked)
    sign_in_again(linked)
    assert who(browser) == ANONYMOUS


@pytest.mark.parametrize("signs_in_again", [False, True])
@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_earlier_middleware_lets_no_ended_session_in(
    client, user, end_grant, settings, signs_in_again, kind
):
    end_grant(user)
    if signs_in_again:
        sign_in_again(user)
    *before, ours = settings.MIDDLEWARE
    settings.MIDDLEWARE = [*before, f"{__name__}.members_only", ours]
    (browser := kind()).cookies = client.cookies
    get = browser.get if kind is Client else async_to_sync(browser.get)
    assert get("/free/").status_code in (302, 403)
    assert get("/free/").status_code == 403


def test_a_local_password_session_survives_the_end_of_the_grant(linked, end_grant):
    (browser := Client()).post("/stock/", {"username": "local", "password": "local-password"})
    end_grant(linked)
    assert who(browser) == "local"


def test_a_local_sign_in_takes_over_a_schoolsoft_session(client, linked, end_grant):
    client.post("/stock/", {"username": "local", "password": "local-password"})
    end_grant(linked)
    assert who(client) == "local"


@pytest.mark.parametrize("backends", [[LOCAL, BACKEND], [BACKEND, LOCAL], [BACKEND]], ids=str)
def test_force_login_needs_no_account(client, local_user, settings, backends):
    settings.AUTHENTICATION_BACKENDS = backends
    client.force_login(local_user)
    assert (who(client), queries(client.get, "/plain/")) == ("local", 2)
    assert client.session[BACKEND_SESSION_KEY] == (LOCAL if LOCAL in backends else BACKEND)


def test_with_no_other_backend_a_deleted_account_ends_its_sessions(client, student, settings):
    settings.AUTHENTICATION_BACKENDS = [BACKEND]
    client.get("/set-password/")
    SchoolSoftAccount.objects.all().delete()
    assert who(client) == ANONYMOUS


def test_sessions_end_without_the_middleware_as_under_channels(rf, client, student, settings):
    settings.AUTHENTICATION_BACKENDS = [BACKEND]
    (request := rf.get("/")).session = client.session
    assert get_user(request) == student
    SchoolSoftAccount.objects.all().delete()
    assert get_user(request).is_anonymous


def test_a_backend_that_loads_its_own_user_is_still_checked(client, schoolsoft, settings):
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.OwnQueryBackend"]
    user = schoolsoft.sign_in(client)
    assert who(client) == user.username
    settings.SCHOOLSOFT_SCHOOLS = ["example"]
    assert who(client) == ANONYMOUS


def test_a_manager_that_depends_on_the_request_is_asked_each_time(client, student, monkeypatch):
    visible, plain = [student.pk], type(User.objects).get_queryset
    monkeypatch.setattr(
        type(User.objects), "get_queryset", lambda self: plain(self).filter(pk__in=list(visible))
    )
    assert (who(client), queries(client.get, "/plain/")) == (student.username, 2)
    visible.clear()
    assert SchoolSoftBackend().get_user(student.pk) is None


def test_a_login_signal_with_no_session_is_ignored(rf, student):
    for request in (None, rf.get("/")):
        assert user_logged_in.send(User, request=request, user=student)


def test_another_users_login_signal_revives_nothing(rf, client, linked, admin_user, end_grant):
    end_grant(linked)
    (request := rf.get("/")).session = client.session
    user_logged_in.send(User, request=request, user=admin_user)
    assert not request.session.modified


def test_a_user_who_is_being_deleted_is_not_saved(student):
    saved = []
    post_save.connect(receiver := lambda **kwargs: saved.append(kwargs), sender=User)
    student.delete()
    post_save.disconnect(receiver, sender=User)
    assert saved == []


class TestGroups:
    @pytest.fixture(autouse=True)
    def _named(self, schoolsoft, settings):
        settings.SCHOOLSOFT_GROUPS = {"student": ["Pupils"], "sandbox:1": ["One"]}

    def test_managed_groups_are_removed_when_the_grant_ends(self, user, end_grant):
        user.groups.create(name="Chess")
        assert groups_of(user) == {"Pupils", "One", "Chess"}
        end_grant(user)
        assert groups_of(user) == {"Chess"}

    @pytest.mark.django_db(transaction=True)
    def test_a_rollback_does_not_restore_removed_groups(
        self, client, schoolsoft, user, atomic_requests
    ):
        schoolsoft.expire_token(user)
        schoolsoft.revoke_tokens()
        client.get("/unmarked/crash/")
        assert groups_of(user) == set()

    def test_cron_removes_and_restores_groups_to_match_the_settings(
        self, schoolsoft, user, settings
    ):
        settings.SCHOOLSOFT_SCHOOLS = ["example"]
        assert run("schoolsoft_refresh", "--dry-run")[0]
        assert groups_of(user) == {"Pupils", "One"}
        for schools, groups in [(["example"], set()), (["sandbox"], {"Pupils", "One"})]:
            settings.SCHOOLSOFT_SCHOOLS = schools
            assert run("schoolsoft_refresh")[0]
            assert groups_of(user) == groups


def loads_the_user(get_response):
    def middleware(request):
        bool(request.user)
        return get_response(request)

    return middleware


@pytest.mark.parametrize("url", ["/accounts/login/", "/stock/"])
def test_an_ended_session_gets_the_form_although_earlier_middleware_loaded_it(
    get, client, linked, schoolsoft, settings, url
):
    refuse_refresh(schoolsoft, linked)
    log_in(Client())
    *before, ours = settings.MIDDLEWARE
    settings.MIDDLEWARE = [*before, f"{__name__}.loads_the_user", ours]
    settings.LOGIN_URL = "/stock/"
    client.handler.load_middleware()
    page = get(url)
    assert (page.status_code, "<form" in page.text, get("/who/").text) == (200, True, ANONYMOUS)


@pytest.mark.parametrize("renewed_elsewhere", [False, True])
@pytest.mark.parametrize("other_tab_loads_a_page", [False, True])
def test_a_waiting_sign_in_survives_the_end_of_the_old_session(
    get, client, schoolsoft, user, renewed_elsewhere, other_tab_loads_a_page
):
    callback = schoolsoft.approve(start(client, next="/who/"))
    refuse_refresh(schoolsoft, user)
    if renewed_elsewhere:
        log_in(Client())
    if other_tab_loads_a_page:
        assert get("/awho/").text == ANONYMOUS
    assert (get(callback).get("Location"), get("/who/").text) == ("/who/", user.username)
