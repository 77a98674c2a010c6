"""Every error page says what happened, and repeating a finished step redirects to `next`."""

import html
import re
import secrets

import pytest
from asgiref.sync import async_to_sync
from django.contrib.sessions.models import Session
from django.db.models.signals import post_save
from django.http import HttpResponse
from django.test import AsyncClient, Client
from django.urls import re_path

from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.oauth2.models import Connection

from ..site import urls
from ..tools import ago, before_statement, connect, errors, log_in, start, who

STUDENT = {"username": "student", "password": "sandbox"}


def button(page):
    return html.unescape(re.search(r'<a class="button" href="(.*?)"', page.text)[1])


urlpatterns = [*urls.urlpatterns, re_path("", urls.token)]


def own_failure_page(request, reason):
    return HttpResponse("our own", status=403)


class TestAStaleForm:
    @pytest.fixture
    def client(self):
        return Client(enforce_csrf_checks=True)

    @pytest.mark.parametrize("name", ["login", "start"])
    def test_a_csrf_failure_makes_no_call_and_links_to_a_fresh_form(self, client, schoolsoft, name):
        page = client.post(f"/accounts/{name}/", STUDENT | {"next": "/lunch/"})
        assert (page.status_code, button(page)) == (403, "/accounts/login/?next=%2Flunch%2F")
        assert ("<form" in page.text, "sandbox" in page.text, schoolsoft.calls) == (
            False,
            False,
            [],
        )

    @pytest.mark.parametrize(
        ("target", "onward"), [("/lunch/", "/lunch/"), ("//evil.example", "/plain/")]
    )
    def test_someone_who_is_signed_in_is_told_as_whom(self, client, student, target, onward):
        page = client.post("/accounts/login/", {"username": "sibling", "next": target})
        assert (page.status_code, button(page), "Sample Student" in page.text) == (
            403,
            onward,
            True,
        )

    @pytest.mark.parametrize("name", ["logout", "disconnect", "connect"])
    def test_the_other_forms_lead_to_their_own_pages(self, client, student, name):
        assert button(client.post(f"/accounts/{name}/")) == f"/accounts/{name}/"
        assert (who(client), SchoolSoftAccount.objects.get().state) == (student.username, "active")

    def test_under_asgi_and_for_a_provider(self, student, provider):
        post = async_to_sync(AsyncClient(enforce_csrf_checks=True).post)
        assert button(post("/connections/sample/connect/")) == "/plain/"

    def test_other_views_and_a_sites_own_page_are_left_alone(self, client, db, settings):
        assert "CSRF verification failed" in client.post("/stock/").text
        settings.CSRF_FAILURE_VIEW = f"{__name__}.own_failure_page"
        assert client.post("/accounts/login/").text == "our own"

    def test_a_403_from_a_csrf_exempt_route_is_left_alone(self, client, schoolsoft):
        reply = client.post("/api/login", STUDENT | {"school": "example"}, "application/json")
        assert (reply.status_code, reply.json()["error"]) == (403, "school_not_allowed")

    def test_our_own_403_is_not_mistaken_for_a_csrf_failure(self, admin_client):
        assert "Administrators cannot" in admin_client.post("/accounts/connect/").text


class TestACallback:
    def test_a_repeated_callback_redirects_only_the_session_that_finished_it(
        self, client, schoolsoft
    ):
        back = schoolsoft.approve(page := start(client, next="/lunch/"))
        assert [client.get(back)["Location"] for _ in range(2)] == ["/lunch/"] * 2
        assert client.get(schoolsoft.approve(page, "sibling")).status_code == 400  # Via Back.
        failed = schoolsoft.approve(start(client), "sibling").replace("code=", "error=")
        assert [client.get(failed).status_code for _ in range(2)] == [400, 400]
        log_in(client, "sibling")
        assert client.get(back).status_code == 400

    def test_a_repeated_callback_fails_once_the_school_is_disallowed(
        self, client, schoolsoft, settings
    ):
        client.get(back := schoolsoft.approve(start(client)))
        settings.SCHOOLSOFT_SCHOOLS = ["example"]
        assert client.get(back).status_code == 400

    def test_a_providers_repeated_callback_redirects_too(self, client, student, provider):
        back = provider.approve(client.post("/connections/sample/connect/")["Location"])
        assert client.get(back, headers={"Sec-Purpose": "prefetch"}).status_code == 400
        assert [client.get(back)["Location"] for _ in range(2)] == ["/plain/"] * 2

    def test_a_prefetch_does_not_use_up_the_callback(self, client, schoolsoft):
        back = schoolsoft.approve(start(client))
        early = client.get(back, headers={"Sec-Purpose": "prefetch;prerender"})
        assert (early.status_code, "no-store" in early["Cache-Control"]) == (400, True)
        assert client.get(back).status_code == 302

    @pytest.mark.parametrize("moment", ["before its save", "after its save"])
    def test_another_tabs_sign_in_may_replace_the_session(self, client, schoolsoft, moment):
        back = schoolsoft.approve(start(client))
        schoolsoft.fail("token", 401, body=b"")
        replace = Session.objects.all().delete
        if moment == "before its save":
            with before_statement("UPDATE", replace):
                page = client.get(back)
        else:
            post_save.connect(receiver := lambda **kwargs: replace(), sender=Session)
            page = client.get(back)
            post_save.disconnect(receiver, sender=Session)
        assert (page.status_code, "Try again" in page.text) == (400, True)

    @pytest.mark.parametrize("length", [300, 1400, 5000])
    def test_a_cookie_session_stays_small_enough(self, client, schoolsoft, settings, length):
        settings.SESSION_ENGINE = "django.contrib.sessions.backends.signed_cookies"
        for _ in range(2):
            for _ in range(8):
                page = start(client, next="/" + secrets.token_urlsafe(length)[:length])
                assert len(client.cookies["sessionid"].OutputString()) < 4096
            assert client.get(schoolsoft.approve(page)).status_code == 302
            assert len(client.cookies["sessionid"].OutputString()) < 4096

    def test_a_next_too_long_for_a_cookie_session_falls_back_to_the_default(
        self, client, schoolsoft, settings
    ):
        settings.SESSION_ENGINE = "django.contrib.sessions.backends.signed_cookies"
        page = start(client, next="/" + "å" * 700)  # Each å takes six bytes in JSON.
        assert len(client.cookies["sessionid"].OutputString()) < 4096
        assert client.get(schoolsoft.approve(page))["Location"] == "/plain/"

    def test_a_database_session_keeps_eight_pending_sign_ins(self, client, schoolsoft):
        targets = [f"/{secrets.token_hex(1000)}" for _ in range(8)]
        pages = [start(client, next=target) for target in targets]
        assert [client.get(schoolsoft.approve(page))["Location"] for page in pages] == targets


def focused(page):
    return re.findall(r'name="(\w+)"[^>]* autofocus', page.text)


def test_autofocus_is_on_the_first_field_to_fill_in(client, schoolsoft, settings, local_user):
    assert focused(client.get("/accounts/login/")) == ["username"]
    assert focused(client.get("/accounts/login/?role=guardian")) == []
    assert focused(log_in(client, password="")) == ["password"]
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1", "sandbox:2"]
    assert focused(client.get("/accounts/login/")) == ["school"]
    client.force_login(local_user)
    assert focused(client.get("/accounts/connect/")) == ["local_password"]


def test_the_login_page_knows_who_is_signed_in(client, student):
    text = client.get("/accounts/login/?next=/lunch/").text
    assert ("Sample Student" in text, '<a href="/lunch/">Continue' in text) == (True, True)


def test_the_login_page_does_not_send_a_local_user_into_a_redirect_loop(client, local_user):
    client.force_login(local_user)
    local_user.is_staff = True  # Staff are not offered the connect link.
    local_user.save()
    assert '<a href="/plain/">Continue' in client.get("/lunch/", follow=True).text


def test_an_unknown_role_in_the_address_leaves_the_usual_one_chosen(client, schoolsoft):
    text = client.get("/accounts/login/?role=teacher").text
    assert re.findall(r'name="role" value="(\w+)"[^>]* checked', text) == ["student"]


@pytest.mark.urls(__name__)
def test_try_again_stays_on_this_site(client, schoolsoft, student):
    schoolsoft.expire_token(student)
    schoolsoft.outage()
    assert button(client.get("/", PATH_INFO="//evil.example/")) == "/%2Fevil.example/"


def test_the_login_page_says_that_a_grant_was_revoked(client, schoolsoft, student):
    schoolsoft.revoke_tokens()
    assert "sign-in has ended" in client.get("/lunch/", follow=True).text
    assert "sign-in has ended" not in Client().get("/accounts/login/").text


@pytest.mark.parametrize("methods", [["password"], ["password", "browser"]])
def test_the_throttle_points_to_schoolsofts_page_if_it_is_offered(
    client, schoolsoft, settings, methods
):
    settings.SCHOOLSOFT_LOGIN_METHODS, settings.SCHOOLSOFT_THROTTLE = methods, {"account": 1}
    log_in(client, password="wrong")
    assert ("sign in now with" in log_in(client).text) == ("browser" in methods)


@pytest.mark.parametrize("roles", [["student"], ["student", "guardian"]])
def test_a_guardian_in_the_wrong_place_gets_the_real_reason(client, schoolsoft, settings, roles):
    settings.SCHOOLSOFT_ROLES = roles
    assert ("choose Guardian" in log_in(client, "guardian").text) == ("guardian" in roles)
    page = client.get(schoolsoft.approve(start(client), "guardian"))
    words = "choose Guardian" if "guardian" in roles else "only students can use this site"
    assert (page.status_code, words in page.text) == (403, True)
    schoolsoft.fail("token", 404, body={"userMessage": "Vi kunde inte hitta användaren"})
    page = client.get(schoolsoft.approve(start(client), "guardian"))
    assert ("student or guardian" in page.text) == ("guardian" in roles)


@pytest.mark.parametrize(
    ("children", "words"), [(0, "lists no children"), (2, "None of your children")]
)
def test_a_guardian_with_no_allowed_child_gets_the_real_reason(
    client, schoolsoft, settings, children, words
):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:3"]
    del schoolsoft.guardian.children[children:]
    assert words in client.get(schoolsoft.approve(start(client, role="guardian"), "guardian")).text


def test_the_search_keeps_the_role(client, schoolsoft):
    text = client.get("/accounts/schools/?role=guardian").text
    assert text.count("role=guardian") == 3
    assert 'name="role" value="guardian"' in text


def test_a_missing_school_is_asked_for_and_a_typed_name_gets_suggestions(
    client, schoolsoft, settings
):
    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:1", "sandbox:2"]
    assert ">Choose your school.<" in log_in(client).text
    settings.SCHOOLSOFT_SCHOOLS = ["*"]
    for page in (
        log_in(client, school="Exempelskolan Malmö"),
        client.post("/accounts/start/", {"school": "Exempelskolan"}),
    ):
        assert errors(page) == ["school_not_allowed"]
        assert "/accounts/login/?school=example%3A1" in page.text
    assert "password" not in schoolsoft.steps()


def test_a_get_on_a_post_only_url_redirects_or_shows_a_page(client, student, provider):
    assert client.get("/accounts/start/?next=/a/")["Location"] == "/accounts/login/?next=%2Fa%2F"
    assert "Loopwise is not connected" in client.get("/connections/sample/disconnect/").text
    connect(client, provider)
    assert "Loopwise is connected" in client.get("/connections/sample/connect/").text


def test_a_providers_pages_name_it_and_not_schoolsoft(client, student, provider):
    url = "/unmarked/token/?provider=sample"
    assert "Connect this site to Loopwise" in client.get(url).text
    connect(client, provider)
    Connection.objects.update(expires_at=ago(hours=1))
    provider.fail()
    text = client.get(url).text
    assert ("Loopwise is not answering" in text, "SchoolSoft" in text) == (True, False)
