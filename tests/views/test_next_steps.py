"""Each page claims only what it knows, and offers the step that helps."""

import html
import re

import pytest
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.urls import path

from schoolsoft_auth.accounts import sessions
from schoolsoft_auth.exceptions import Throttled
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.pages.wording import message_for
from schoolsoft_auth.views import LoginView

from ..site import urls
from ..tools import advance_clock, ago, connect, log_in, run, start, who

pytestmark = pytest.mark.urls(__name__)
urlpatterns = [
    path("skip/", LoginView.as_view(redirect_authenticated_user=True)),
    *urls.urlpatterns,
]


def links(page):
    """Return the page's links and submit buttons in order, as a dict from label to URL."""
    pattern = r'<(?:a[^>]* href="(.*?)"|button type="submit")[^>]*>(.*?)</(?:a|button)>'
    return {label: html.unescape(url) for url, label in re.findall(pattern, page.text)}


def first_step(page):
    return next(iter(links(page).items()))


def put_in_doubt():
    SchoolSoftAccount.objects.update(refreshed_at=ago(days=2), doubted_at=ago(days=1))


def test_a_local_user_is_first_offered_to_connect(client, schoolsoft, local_user):
    client.force_login(local_user)
    page = client.get("/lunch/", follow=True)
    assert first_step(page) == (
        "Connect SchoolSoft to this account",
        "/accounts/connect/?next=/lunch/",
    )
    assert ("autofocus" in page.text, "as another user" in page.text) == (False, True)


def test_an_administrator_is_told_that_the_form_switches_user(admin_client):
    text = admin_client.get("/lunch/", follow=True).text
    assert ("Administrators cannot" in text, "switches to another user" in text) == (True, True)


def test_only_a_user_whose_tokens_work_skips_the_form(client, student, local_user):
    assert client.get("/skip/?next=/lunch/")["Location"] == "/lunch/"
    put_in_doubt()
    assert client.get("/skip/?next=/lunch/").status_code == 200
    client.force_login(local_user)
    assert client.get("/skip/?next=/lunch/").status_code == 200


def test_during_a_doubt_the_login_page_has_one_message_and_a_retry(client, student):
    put_in_doubt()
    page = client.get("/accounts/login/?next=/lunch/")
    assert (page.text.count('class="note"'), "You are signed in" in page.text) == (1, False)
    assert first_step(page) == ("Try again", "/lunch/")


@pytest.mark.parametrize(("step", "fault"), [("data", 503), ("refresh", "html")])
def test_an_outage_page_links_home(client, schoolsoft, student, step, fault):
    schoolsoft.expire_token(student)
    schoolsoft.fail(step, fault)
    assert links(client.get("/lunch/"))["Back to the site"] == "/plain/"
    assert "works" not in client.get("/accounts/account/").text


@pytest.mark.parametrize("url", ["/token/", "/accounts/account/"])
def test_a_guardian_whose_children_were_not_found_can_sign_in_again(client, schoolsoft, url):
    guardian = schoolsoft.sign_in(client, "guardian")
    children, schoolsoft.guardian.children = schoolsoft.guardian.children, []
    SchoolSoftAccount.objects.update(facts_at=None)
    run("schoolsoft_refresh")
    schoolsoft.guardian.children = children
    login = f"/accounts/login/?next={url}&role=guardian"
    assert first_step(client.get(url)) == ("Sign in with SchoolSoft again", login)
    client.get(schoolsoft.approve(start(client, role="guardian"), "guardian"))
    assert who(client) == guardian.username


def test_a_sign_in_that_takes_too_long_keeps_next_and_the_role(client, schoolsoft, monkeypatch):
    callback = schoolsoft.approve(start(client, role="guardian", next="/lunch/"), "guardian")
    advance_clock(monkeypatch, 11 * 60)
    retry = ("Try again", "/accounts/login/?next=%2Flunch%2F&role=guardian")
    assert [first_step(client.get(callback)) for _ in range(2)] == [retry, retry]
    assert not schoolsoft.calls


def test_so_does_connecting_a_provider(client, student, provider, monkeypatch):
    page = client.post("/connections/sample/connect/", {"next": "/lunch/"})["Location"]
    advance_clock(monkeypatch, 11 * 60)
    assert 'name="next" value="/lunch/"' in client.get(provider.approve(page)).text


def test_resubmitting_schoolsofts_page_offers_to_continue(client, schoolsoft):
    page = start(client, role="guardian")
    client.get(schoolsoft.approve(page, "guardian"))
    again = client.get(callback := schoolsoft.approve(page, "guardian"))
    assert (again.status_code, first_step(again)[0]) == (400, "Continue as Sample Guardian")
    assert first_step(Client().get(callback))[0] == "Try again"


def test_reloading_a_callback_that_failed_keeps_next_and_the_role(client, schoolsoft):
    callback = schoolsoft.approve(start(client, role="guardian", next="/lunch/"), "guardian")
    schoolsoft.fail("token", times=1)
    retry = ("Try again", "/accounts/login/?next=%2Flunch%2F&role=guardian")
    pages = [client.get(callback) for _ in range(3)]
    assert [(page.status_code, first_step(page)) for page in pages] == [
        (status, retry) for status in (503, 400, 400)
    ]
    assert schoolsoft.steps() == ["token"]


def test_a_failed_callback_does_not_save_the_session_again(client, schoolsoft):
    """A save after the call to SchoolSoft would overwrite what another tab had stored meanwhile."""
    callback = schoolsoft.approve(start(client), "student")
    schoolsoft.fail("token", times=1)
    with CaptureQueriesContext(connection) as queries:
        assert client.get(callback).status_code == 503
    assert sum(bool(re.match("UPDATE .django_session", query["sql"])) for query in queries) == 1
    log_in(client)
    assert "Continue as" in client.get(callback).text


def test_a_finished_callback_leaves_nothing_pending(client, schoolsoft):
    assert client.get(schoolsoft.approve(start(client), "student")).status_code == 302
    assert not client.session.get(sessions.PENDING)


def test_reloading_a_providers_callback_keeps_next(client, student, provider):
    page = client.post("/connections/sample/connect/", {"next": "/lunch/"})["Location"]
    callback = provider.approve(page)
    provider.fail("token", times=1)
    assert ['value="/lunch/"' in client.get(callback).text for _ in range(2)] == [True, True]


@pytest.mark.parametrize("is_connected", [False, True])
@pytest.mark.parametrize("allow", [False, True], ids=["denied", "outage"])
def test_a_failed_second_connection_leaves_the_first(
    client, student, provider, is_connected, allow
):
    if is_connected:
        connect(client, provider)
    provider.fail("token")
    text = connect(client, provider, allow=allow).text
    said = "Loopwise is still connected" in text, "earlier connection still stands" in text
    assert (said, "is not connected" in text) == ((is_connected,) * 2, not is_connected)


WARNING = "would create a new, empty user"
LOCAL_LOGIN = "Go to this site's sign-in page"


@pytest.mark.parametrize("login_url", ["/stock/", "/accounts/login/", "/skip/"])
def test_a_linked_user_who_disconnects_is_led_to_their_password(
    client, linked, settings, login_url
):
    settings.LOGIN_URL = login_url
    log_in(other_browser := Client())
    assert "you will need your password" in client.get("/accounts/disconnect/").text
    after = client.post("/accounts/disconnect/", follow=True)
    assert "Sign in with SchoolSoft again" not in after.text
    for page in (after, client.get("/accounts/login/"), other_browser.get("/token/", follow=True)):
        assert (WARNING in page.text, "autofocus" in page.text) == (True, False)
        assert links(page).get(LOCAL_LOGIN, "").startswith("/stock/") == (login_url == "/stock/")
    client.force_login(linked)
    assert sessions.UNLINKED not in client.session


def test_the_warning_ends_once_the_user_has_connected_again(client, linked):
    account = SchoolSoftAccount.objects.get()
    client.post("/accounts/disconnect/")
    assert WARNING in client.get("/accounts/login/").text
    SchoolSoftAccount.objects.bulk_create([account])
    assert WARNING not in client.get("/accounts/login/").text


@pytest.mark.parametrize(
    ("login_url", "link"),
    [
        ("https://sso.example/accounts/login/", "https://sso.example/accounts/login/?next=/lunch/"),
        ("/stock/?a=1", "/stock/?a=1&next=/lunch/"),
        ("http://testserver/accounts/login/", None),
    ],
)
def test_login_url_may_have_a_host_or_a_query(client, linked, settings, login_url, link):
    settings.LOGIN_URL = login_url
    client.post("/accounts/disconnect/")
    assert links(client.get("/accounts/login/?next=/lunch/")).get(LOCAL_LOGIN) == link


def test_a_user_with_no_local_password_gets_no_such_warning(client, schoolsoft, student, settings):
    settings.LOGIN_URL = "/stock/"
    schoolsoft.sign_in(other_browser := Client())
    pages = [client.get("/accounts/disconnect/"), client.post("/accounts/disconnect/", follow=True)]
    SchoolSoftAccount.objects.all().delete()
    pages.append(other_browser.get("/token/", follow=True))
    assert [WARNING in page.text for page in pages] == [False] * 3


@pytest.mark.parametrize("login_url", ["/stock/", "/accounts/login/"])
def test_the_signed_out_page_also_links_to_a_sites_own_login(client, db, settings, login_url):
    settings.LOGIN_URL = login_url
    assert (LOCAL_LOGIN in links(client.get("/accounts/logout/"))) == (login_url == "/stock/")


@pytest.mark.parametrize(
    ("window", "wait"), [(3600, "60 minutes"), (61, "2 minutes"), (9, "1 minute.")]
)
def test_the_throttle_tells_its_window(client, schoolsoft, settings, window, wait):
    settings.SCHOOLSOFT_THROTTLE = {"account": 1, "window": window}
    fields = {"username": "student", "password": "wrong"}
    log_in(client, **fields)
    for page in (
        log_in(client, **fields),
        client.post("/stock/", fields),
        client.post("/api/login", fields, "application/json"),
    ):
        assert f"Try again in at most {wait}" in page.text


def test_a_sites_own_throttle_keeps_its_message():
    error = Throttled()
    error.message = "One export a day."
    assert message_for(error) == "One export a day."


def test_a_link_that_is_disconnected_locally_warns_after_the_sign_out(linked, settings):
    settings.LOGIN_URL = "/admin/login/"
    browser = Client()
    browser.force_login(linked, "django.contrib.auth.backends.ModelBackend")
    warning = "you need your password on this site"
    assert warning in browser.post("/accounts/disconnect/", follow=True).text
    for page in (browser.post("/accounts/logout/", follow=True), browser.get("/accounts/login/")):
        assert warning in page.text
        assert first_step(page) == ("Go to this site's sign-in page", "/admin/login/")


@pytest.mark.parametrize("who_is", ["student", "linked"])
@pytest.mark.parametrize("verb", ["get", "post"])
def test_a_disconnect_is_not_claimed_after_a_sign_in_elsewhere(db, client, request, who_is, verb):
    request.getfixturevalue(who_is)
    assert "has erased its access" in client.post("/accounts/disconnect/", follow=True).text
    log_in(Client())
    page = getattr(client, verb)("/accounts/disconnect/", follow=True)
    assert "has erased its access" not in page.text
    question = client.get(log_in(client, next=page.context["next"])["Location"])
    assert "Disconnect SchoolSoft?" in question.text


def test_a_providers_button_asks_again_after_the_session_has_ended(client, student, provider):
    connect(client, provider)
    client.logout()
    page = client.post("/connections/sample/disconnect/", {"next": "/lunch/"}, follow=True)
    question = client.get(log_in(client, next=page.context["next"])["Location"])
    assert (question.status_code, first_step(question)[0]) == (200, "Disconnect")
    assert links(question)["Back"] == "/lunch/"
