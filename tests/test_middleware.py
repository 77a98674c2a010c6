import pytest
from asgiref.sync import SyncToAsync, async_to_sync
from django.contrib.auth.models import User
from django.test import Client
from django.test.utils import override_script_prefix

from schoolsoft_auth.models import SchoolSoftAccount

from .site.urls import without_login as urlpatterns  # noqa: F401
from .tools import log_in, queries, start, who

MARKED = ["/token/", "/atoken/", "/lessons/", "/alessons/", "/class/", "/aclass/"]


@pytest.mark.parametrize("url", MARKED)
def test_a_schoolsoft_required_view_gets_a_fresh_token(get, schoolsoft, student, url):
    schoolsoft.expire_token(student)
    assert get(url).status_code == 200
    assert schoolsoft.steps().count("refresh") == 1


@pytest.mark.parametrize("url", MARKED)
def test_a_schoolsoft_required_view_sends_anonymous_users_to_sign_in(get, schoolsoft, url):
    assert get(url)["Location"] == f"/accounts/login/?next={url}"


def test_request_schoolsoft_costs_one_query_and_none_if_unused(get, schoolsoft, student, settings):
    costs = [queries(get, url) for url in ("/free/", "/plain/", "/token/", "/atoken/", "/cookies/")]
    assert costs == [0, 2, 3, 3, 3]
    assert not schoolsoft.calls
    assert "Cookie" not in get("/free/")["Vary"]


def test_cookies_are_reused_and_outlive_a_refresh(client, schoolsoft, student):
    client.get("/lessons/")
    schoolsoft.expire_token(student)
    client.get("/lessons/")
    assert schoolsoft.steps() == ["data", "refresh", "data"]


def test_the_client_is_falsy_without_an_account(client, schoolsoft, admin_user):
    assert client.get("/has-account/").json() is False
    client.force_login(admin_user)
    assert client.get("/has-account/").json() is False
    assert not schoolsoft.calls
    schoolsoft.sign_in(client)
    assert client.get("/has-account/").json() is True


@pytest.mark.parametrize("url", ["/token/", "/forbidden/"])
def test_a_signed_in_user_without_access_gets_a_form_not_a_loop(client, local_user, url):
    client.force_login(local_user)
    page = client.get(url, follow=True)
    assert (page.status_code, len(page.redirect_chain)) == (200, 1)


@pytest.mark.urls(__name__)
def test_without_our_urls_login_url_is_used_but_never_for_the_signed_in(
    client, settings, local_user
):
    settings.LOGIN_URL = "/stock/"
    assert client.get("/token/")["Location"] == "/stock/?next=/token/"
    client.force_login(local_user)
    assert client.get("/token/").status_code == 403


@pytest.mark.parametrize(
    "headers",
    [
        {"Accept": "application/json"},
        {"Accept": "*/*", "Sec-Fetch-Mode": "cors"},
        {"Accept": "text/html", "HX-Request": "true"},
        {"X-Requested-With": "XMLHttpRequest"},
    ],
)
def test_an_ajax_request_gets_json_errors(get, schoolsoft, student, headers):
    schoolsoft.expire_token(student)
    schoolsoft.fail(times=1)
    response = get("/token/", headers=headers)
    assert (response.status_code, response.json()) == (503, {"error": "schoolsoft_unavailable"})
    schoolsoft.revoke_tokens()
    response = get("/token/", headers=headers)
    assert (response.status_code, response.json()) == (401, {"error": "reauthentication_required"})


@pytest.mark.parametrize("fault", [503, "html", "cut"])
def test_an_outage_is_a_503_page_and_other_pages_work(get, schoolsoft, student, fault):
    schoolsoft.fail(how=fault)
    page = get("/lessons/")
    assert (page.status_code, page["Retry-After"]) == (503, "60")
    assert 'href="/accounts/login/?next=/lessons/"' in page.text
    assert get("/plain/").status_code == 200


def test_a_failing_refresh_is_tried_once_in_a_request(get, schoolsoft, student):
    schoolsoft.expire_token(student)
    schoolsoft.outage()
    assert get("/lunch/").status_code == 503
    assert schoolsoft.steps() == ["refresh"]


@pytest.mark.parametrize(("name", "value"), [("SCHOOLS", ["sandbox:2"]), ("ROLES", ["guardian"])])
def test_the_allow_list_is_checked_whenever_a_token_is_used(get, student, settings, name, value):
    setattr(settings, f"SCHOOLSOFT_{name}", value)
    assert get("/token/").status_code == 403


def test_a_user_made_inactive_is_signed_out(client, student):
    User.objects.update(is_active=False)
    assert who(client) == "AnonymousUser"


def test_a_dead_account_ends_every_session(client, schoolsoft, student):
    schoolsoft.sign_in(phone := Client())
    schoolsoft.revoke_tokens()
    assert client.get("/lunch/").status_code == 302
    assert SchoolSoftAccount.objects.get().status == "needs_sign_in"
    log_in(client)
    assert (who(client), who(phone)) == (student.username, "AnonymousUser")


def test_logging_out_keeps_the_tokens(client, schoolsoft, student):
    schoolsoft.sign_in(phone := Client())
    assert "You are signed out" in client.post("/accounts/logout/", follow=True).text
    assert (who(client), phone.get("/lunch/").status_code) == ("AnonymousUser", 200)


def test_disconnecting_erases_the_tokens_and_keeps_the_user(client, schoolsoft, student):
    schoolsoft.sign_in(phone := Client())
    assert "is disconnected" in client.post("/accounts/disconnect/", follow=True).text
    account = SchoolSoftAccount.objects.get()
    assert account.status == "disconnected"
    assert account.access_token == account.refresh_token == account.cookies_json == ""
    assert who(client) == who(phone) == "AnonymousUser"
    assert phone.post("/accounts/disconnect/")["Location"].startswith("/accounts/login/?next=")
    assert schoolsoft.sign_in() == student


def test_deleting_an_account_ends_its_sessions(client, student):
    SchoolSoftAccount.objects.all().delete()
    assert who(client) == "AnonymousUser"


def test_login_required_middleware_leaves_sign_in_and_sign_out_open(client, schoolsoft, settings):
    settings.MIDDLEWARE = [
        *settings.MIDDLEWARE,
        "django.contrib.auth.middleware.LoginRequiredMiddleware",
    ]
    assert client.get("/free/").status_code == 302
    assert client.get("/accounts/schools/").status_code == 200
    assert client.get("/api/session").status_code == 401
    assert client.get(schoolsoft.approve(start(client)))["Location"] == "/plain/"
    settings.SCHOOLSOFT_SCHOOLS = ["example"]
    for name in ("account", "logout", "disconnect"):
        assert "Sample Student" in client.get(f"/accounts/{name}/").text


def test_urls_are_right_behind_a_proxy_and_below_a_path(schoolsoft, settings):
    settings.SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https")
    headers = {"Host": "site.example", "X-Forwarded-Proto": "https"}
    client = Client(headers=headers, SCRIPT_NAME="/school")
    with override_script_prefix("/school/"):
        assert client.get("/token/")["Location"] == "/school/accounts/login/?next=/school/token/"
        assert 'formaction="/school/accounts/login/"' in client.get("/accounts/login/").text
        back = schoolsoft.approve(start(client))
    assert back.startswith("https://site.example/school/accounts/callback/?code=")


@pytest.mark.parametrize(("fault", "status"), [(503, "valid"), (None, "needs_sign_in")])
def test_an_async_view_can_read_its_account_after_a_failed_call(
    get, schoolsoft, student, fault, status
):
    schoolsoft.fail(how=fault) if fault else schoolsoft.revoke_tokens()
    assert get("/aswallow/").text == status


def test_a_loaded_token_costs_an_async_view_no_more_hops_than_the_user(
    async_client, schoolsoft, monkeypatch
):
    schoolsoft.sign_in(async_client)
    hops, hop = [], SyncToAsync.__call__
    monkeypatch.setattr(SyncToAsync, "__call__", lambda *a, **k: hops.append(1) or hop(*a, **k))
    counts = []
    for url in ("/awho/", "/atoken/"):
        hops.clear()
        assert async_to_sync(async_client.get)(url).status_code == 200
        counts.append(len(hops))
    assert 0 < counts[1] <= counts[0]
