"""Every failure can be explained from the log or the exception, without revealing a secret."""

import logging

import pytest
from cryptography.fernet import Fernet
from django.http import JsonResponse
from django.test import Client
from django.urls import path

from schoolsoft_auth.client import client_for
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.exceptions import SchoolSoftError

from ..site import urls
from ..tools import LESSONS, log_in, open_circuit_breaker, start

pytestmark = pytest.mark.urls(__name__)


@schoolsoft_required
def fetch(request):
    return JsonResponse(request.schoolsoft.web.get(request.GET["path"]).json(), safe=False)


urlpatterns = [path("fetch/", fetch), *urls.urlpatterns]


@pytest.fixture
def logged(caplog):
    """Return a function that returns and clears the app's log messages at a level and above."""
    caplog.set_level(logging.DEBUG, "schoolsoft_auth")

    def logged(level=logging.WARNING):
        ours = [r for r in caplog.records if r.name == "schoolsoft_auth" and r.levelno >= level]
        caplog.clear()
        return [record.getMessage() for record in ours]

    return logged


@pytest.mark.parametrize(
    ("username", "target", "fault", "status", "cause"),
    [
        ("student", "rest-api/student/lesons", None, 404, "no such path"),
        ("guardian", LESSONS, None, 401, "this user's role"),
        ("student", LESSONS, {"how": 503}, 503, "in trouble"),
        ("student", LESSONS, {"how": "html"}, 200, "not JSON"),
        ("student", LESSONS, {"how": 200, "body": b""}, 200, "nothing to show"),
        ("student", LESSONS, {"how": "redirect"}, 302, "a redirect"),
    ],
)
def test_one_warning_gives_the_method_path_status_and_cause(
    get, client, schoolsoft, logged, settings, username, target, fault, status, cause
):
    schoolsoft.sign_in(client, username)
    if fault:
        schoolsoft.fail("data", **fault)
    page = get("/fetch/", {"path": f"{target}?private=1"})
    [warning] = logged()
    assert warning.startswith("GET /fetch/ failed: ")
    assert f"GET /sandbox/{target} answered {status}." in warning
    assert (cause in warning, "private" in warning, "Sandbox fault" in warning) == (
        True,
        False,
        False,
    )
    assert (page.status_code, "answered" in page.text) == (503, False)
    settings.DEBUG = True
    assert f"{target} answered {status}." in get("/fetch/", {"path": target}).text


@pytest.mark.parametrize(
    ("target", "shown"),
    [
        ("a.jsp;jsessionid=private?private", "/sandbox/a.jsp failed"),
        ("a.jsp%3bjsessionid=private", "/sandbox/a.jsp failed"),
        ("läxa <b>\u2028#private", "/sandbox/l%C3%A4xa%20%3Cb%3E%E2%80%A8 failed"),
        ("/files/sandbox/private.pdf", "/files/sandbox/... failed"),
    ],
)
def test_a_jobs_exception_names_the_call_but_nothing_private(schoolsoft, student, target, shown):
    schoolsoft.fail("data", "cut")
    with pytest.raises(SchoolSoftError) as caught:
        client_for(student).web.get(target)
    assert (f"GET {shown}" in str(caught.value), "private" in str(caught.value)) == (True, False)


@pytest.mark.parametrize("step", ["refresh", "cookies"])
def test_a_failed_renewal_is_logged_once(client, schoolsoft, logged, step):
    schoolsoft.expire_token(schoolsoft.sign_in(client, "guardian"))
    schoolsoft.fail(step)
    assert client.get("/cookies/").status_code == 503
    [warning] = logged()
    assert (f"At the {step} step" in warning, "answered 503" in warning) == (True, True)


@pytest.mark.parametrize("route", ["form", "callback", "json", "search"])
def test_a_failed_sign_in_is_logged_once(client, schoolsoft, logged, route):
    callback = schoolsoft.approve(start(client))
    schoolsoft.outage()
    student = {"username": "student", "password": "sandbox"}
    {
        "form": lambda: log_in(client),
        "callback": lambda: client.get(callback),
        "json": lambda: client.post("/api/login", student, "application/json"),
        "search": lambda: client.get("/accounts/schools/"),
    }[route]()
    [warning] = logged()
    assert "answered 503" in warning


def test_expected_refusals_are_explained_but_are_no_warnings(client, student, logged, settings):
    def refusals():
        Client().get("/token/")
        log_in(Client(), password="wrong")
        Client().get("/accounts/callback/?code=private")
        client.get("/token/")

    settings.SCHOOLSOFT_SCHOOLS = ["sandbox:2"]
    refusals()
    assert logged() == []
    refusals()
    assert [line.split(": ")[1].split(".")[0] for line in logged(logging.INFO)] == [
        "ReauthenticationRequired",
        "InvalidCredentials",
        "SignInExpired",
        "SchoolNotAllowed",
    ]


def test_a_missing_encryption_key_is_a_warning(client, schoolsoft, logged, settings):
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    schoolsoft.sign_in(client)
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = []
    client.get("/token/")
    [warning] = logged()
    assert "SCHOOLSOFT_ENCRYPTION_KEYS" in warning


def test_an_open_circuit_breaker_does_not_flood_the_log(
    client, schoolsoft, student, logged, settings
):
    open_circuit_breaker(schoolsoft, settings)
    logged()
    statuses = [client.get("/lunch/").status_code, log_in(Client()).status_code]
    schoolsoft.expire_token(student)
    assert [*statuses, client.get("/lunch/").status_code] == [503, 200, 503]
    assert logged(logging.INFO) == []


def test_a_call_that_does_not_fail_is_logged_at_debug(student, logged):
    client_for(student).web.get("no/such/path", {"private": 1})
    assert logged(logging.DEBUG)[-1] == "GET /sandbox/no/such/path answered 404."


def test_a_fault_that_a_refresh_cures_is_no_warning(client, schoolsoft, student, logged):
    schoolsoft.expire_tokens(), schoolsoft.expire_cookies()
    assert (client.get("/lessons/").status_code, logged()) == (200, [])
