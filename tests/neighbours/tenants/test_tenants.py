"""The app works with django-tenants. A pupil in the public schema has the same primary keys."""

import asyncio
from types import SimpleNamespace

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.contrib.auth import aauthenticate
from django.contrib.auth.models import AnonymousUser, User
from django.contrib.sessions.backends.db import SessionStore
from django.core.asgi import get_asgi_application
from django.core.management import load_command_class
from django.core.wsgi import get_wsgi_application
from django.db import connection, connections, transaction
from django.http import HttpResponse
from django.test import Client
from django_tenants.utils import schema_context

from schoolsoft_auth.backends import SchoolSoftBackend
from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ReauthenticationRequired
from schoolsoft_auth.middleware import SchoolSoftMiddleware
from schoolsoft_auth.models import SchoolSoftAccount

from ...site.worker import over_asgi, over_wsgi
from ...tools import ago, log_in, run, run_concurrently
from .models import Customer, Domain

pytestmark = pytest.mark.django_db(transaction=True, reset_sequences=True)


@pytest.fixture(autouse=True)
def pupil(schoolsoft):
    """The sample student, signed in at the schema `north` with an expired token."""
    other = schoolsoft.sign_in(username="sibling")
    schoolsoft.expire_token(other)
    SchoolSoftAccount.objects.update(refreshed_at=ago(days=2))
    before = list(SchoolSoftAccount.objects.values())
    Domain.objects.create(domain="testserver", tenant=Customer.objects.create(schema_name="north"))
    log_in(browser := Client())
    user = User.objects.get()
    assert (connection.schema_name, user.pk, user.username[-4:]) == ("north", other.pk, "1001")
    schoolsoft.expire_token(user)
    schoolsoft.calls.clear()
    yield SimpleNamespace(user=user, cookie=f"sessionid={browser.cookies['sessionid'].value}")
    connection.set_schema_to_public()
    connection.cursor().execute("DROP SCHEMA north CASCADE")
    assert list(SchoolSoftAccount.objects.values()) == before


def assert_own_token_refreshed_once(schoolsoft, token):
    account = SchoolSoftAccount.objects.get()
    assert (account.subject, account.access_token, account.status) == ("1001", token, "valid")
    assert schoolsoft.steps().count("refresh") == 1


def visit(protocol, url, cookie):
    def call(_):
        if protocol == "wsgi":
            return over_wsgi(get_wsgi_application(), url, cookie)
        return asyncio.run(over_asgi(get_asgi_application(), url, cookie))

    return run_concurrently(1, call)[0]


@pytest.mark.parametrize("protocol", ["wsgi", "asgi"])
@pytest.mark.parametrize("url", ["/lessons/", "/alessons/"])
def test_a_view_refreshes_and_fetches_lessons_in_the_requests_schema(
    schoolsoft, pupil, protocol, url
):
    schoolsoft.expire_cookies()
    status, text = visit(protocol, url, pupil.cookie)
    assert (status, "Group 1001" in text) == (200, True)
    assert schoolsoft.steps() == ["refresh", "data", "cookies", "data"]


@pytest.mark.parametrize("protocol", ["wsgi", "asgi"])
@pytest.mark.parametrize("url", ["/token/", "/unmarked/token/", "/unmarked/atoken/"])
def test_with_atomic_requests(schoolsoft, pupil, atomic_requests, protocol, url):
    assert_own_token_refreshed_once(schoolsoft, visit(protocol, url, pupil.cookie)[1])


def test_a_job_that_rolls_back_keeps_its_token_in_its_own_schema(schoolsoft, pupil):
    with transaction.atomic():
        token = client_for(pupil.user).token()
        transaction.set_rollback(True)
    assert_own_token_refreshed_once(schoolsoft, token)


def test_an_async_job(schoolsoft, pupil):
    assert_own_token_refreshed_once(schoolsoft, async_to_sync(client_for(pupil.user).atoken)())


def test_a_job_in_another_schema_gets_nobodys_token(pupil):
    with schema_context("public"), pytest.raises(ReauthenticationRequired):
        client_for(pupil.user).token()
    with pytest.raises(ReauthenticationRequired):  # Its ORM calls run in a thread with no schema.
        asyncio.run(client_for(pupil.user).atoken())
    asyncio.run(sync_to_async(connections.close_all)())


def test_a_view_in_another_schema_gets_nobodys_token(rf, pupil):
    def view(request):
        with schema_context("public"):
            return HttpResponse(bool(request.schoolsoft))

    request = rf.get("/")
    request.user, request.session = SchoolSoftBackend().get_user(pupil.user.pk), SessionStore()
    assert SchoolSoftMiddleware(view)(request).text == "False"


def test_a_write_is_repeated_in_the_schema_that_it_was_made_in(rf, schoolsoft, pupil):
    def view(request):
        with schema_context("north"), transaction.atomic():
            SchoolSoftAccount.objects.update(last_error="")  # Locks the row.
            token = client_for(pupil.user).token()
            transaction.set_rollback(True)
        return HttpResponse(token)

    request = rf.get("/")
    request.user, request.session = AnonymousUser(), SessionStore()
    with schema_context("public"):
        token = SchoolSoftMiddleware(view)(request).text
    assert_own_token_refreshed_once(schoolsoft, token)


def test_cron_with_workers(schoolsoft):
    SchoolSoftAccount.objects.update(refreshed_at=ago(days=2))
    assert run("schoolsoft_refresh", "--workers=2")[1].startswith("1 refreshed")
    assert_own_token_refreshed_once(schoolsoft, SchoolSoftAccount.objects.get().access_token)


def test_cron_for_every_schema(schoolsoft):
    SchoolSoftAccount.objects.update(refreshed_at=ago(days=2))
    connection.set_schema_to_public()
    arguments = ["manage.py", "all_tenants_command", "schoolsoft_refresh", "--workers", "2"]
    load_command_class("django_tenants", arguments[1]).run_from_argv(arguments)
    with schema_context("north"):
        assert_own_token_refreshed_once(schoolsoft, SchoolSoftAccount.objects.get().access_token)


def test_aauthenticate(pupil):
    user = async_to_sync(aauthenticate)(username="student", password="sandbox")
    assert (user.pk, SchoolSoftAccount.objects.get().status) == (pupil.user.pk, "valid")
