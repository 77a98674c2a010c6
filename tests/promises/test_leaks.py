"""No secret reaches logs, error reports, pages or storage, whichever step fails and however."""

import base64
import logging
import pickle
import sys
import traceback

import pytest
import requests
from asgiref.sync import async_to_sync
from django.contrib.auth import aauthenticate, authenticate
from django.contrib.auth.signals import user_login_failed
from django.contrib.sessions.models import Session
from django.core.management import call_command
from django.core.signals import got_request_exception
from django.db import connection, connections
from django.test import Client
from django.views.debug import ExceptionReporter, get_default_exception_reporter_filter

from schoolsoft_auth import signals
from schoolsoft_auth.backends import SchoolSoftBackend
from schoolsoft_auth.client import client_for
from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.testing.provider import CLIENT_SECRET

from ..tools import EVERY_FAULT, LESSONS, LUNCH, connect, run, start, timeout_for

# The password is split in two, because a traceback shows source lines.
PASSWORD = "planted" + "Password"
FIELDS = {"username": "student", "password": PASSWORD}
SIGNALS = [
    user_login_failed,
    signals.account_connected,
    signals.token_refreshed,
    signals.account_disconnected,
]


class LeakCollector(logging.Handler):
    def __init__(self):
        super().__init__()
        self.texts = []

    def __repr__(self):
        return "<LeakCollector>"

    def emit(self, record):
        self.texts += [self.format(record), repr(record.args)]
        if record.exc_info and record.exc_info[1]:
            self.add_exception(record.exc_info[1], getattr(record, "request", None))

    def add_exception(self, error, request=None):
        reporter = ExceptionReporter(request, type(error), error, error.__traceback__)
        frames = reporter.get_traceback_frames()
        own = [f["vars"] for f in frames if not f["filename"].endswith("test_leaks.py")]
        self.texts += [repr([list(variables) for variables in own])]
        self.texts += [repr(reporter.filter.get_post_parameters(request))]
        self.texts += traceback.format_exception(error)
        while error:
            self.texts += [repr(error), repr(vars(error))]
            error = error.__cause__ or error.__context__

    def on_signal(self, **kwargs):
        kwargs.pop("request", None)  # A callback's URL holds its code, as the docs say.
        self.texts.append(repr(kwargs))

    def on_crash(self, request, **kwargs):
        self.add_exception(sys.exception(), request)

    def attempt(self, action):
        try:
            result = action()
        except Exception as error:
            self.add_exception(error)
        else:
            self.texts.append(repr(result))
            if getattr(result, "wsgi_request", None):
                self.texts.append(result.text)

    def add_storage(self, admin_client):
        self.texts += [repr(session.get_decoded()) for session in Session.objects.all()]
        self.texts += [run("dumpdata")[1]]
        with connection.cursor() as cursor:
            for table in connection.introspection.table_names():
                cursor.execute(f"SELECT * FROM {table}")
                self.texts.append(repr(list(cursor.fetchall())))
        for page in ("schoolsoft_auth/schoolsoftaccount", "schoolsoft_oauth2/connection"):
            listing = admin_client.get(f"/admin/{page}/")
            self.texts.append(listing.text)
            for grant in listing.context["cl"].result_list:
                self.texts += [admin_client.get(f"/admin/{page}/{grant.pk}/change/").text]
                self.texts += [repr(grant), repr(pickle.dumps(grant))]

    def leaks(self, *servers):
        secrets = {PASSWORD, CLIENT_SECRET}.union(*(server.secrets for server in servers))
        text = "\n".join(
            {*self.texts, repr(get_default_exception_reporter_filter().get_safe_settings())}
        )
        return [
            text[max(0, at - 200) : at + 50] for s in secrets if (at := text.find(s[-20:])) >= 0
        ]


@pytest.fixture
def collector(caplog, monkeypatch, schoolsoft, settings):
    settings.SCHOOLSOFT_THROTTLE = {"account": 100}
    settings.CACHES = {
        "default": {"BACKEND": "django.core.cache.backends.db.DatabaseCache", "LOCATION": "leaks"}
    }
    call_command("createcachetable")
    schoolsoft.student.password = PASSWORD
    found = LeakCollector()
    for name in (None, "django", "django.db.backends"):
        caplog.set_level(logging.DEBUG, name)
    for name in ("django.template", "asyncio"):  # At DEBUG, these log thousands of records.
        caplog.set_level(logging.INFO, name)
    monkeypatch.setattr(connections["default"], "force_debug_cursor", True)
    monkeypatch.setattr(logging.root, "handlers", [found])
    for signal in SIGNALS:
        signal.connect(found.on_signal)
    got_request_exception.connect(found.on_crash)
    yield found
    for signal in SIGNALS:
        signal.disconnect(found.on_signal)
    got_request_exception.disconnect(found.on_crash)
    with connection.cursor() as cursor:
        cursor.execute("DROP TABLE leaks")


def add_cache(collector):
    with connection.cursor() as cursor:
        cursor.execute("SELECT value FROM leaks")
        collector.texts += [repr(base64.b64decode(value)) for (value,) in cursor.fetchall()]


@pytest.mark.django_db(transaction=True)
def test_no_secret_leaks(collector, schoolsoft, dialect, provider, client, admin_client, settings):
    user = schoolsoft.sign_in(client)
    connect(client, provider)
    ours, theirs = client_for(user), connection_for(user, "sample")

    def by_browser():
        return (browser := Client()).get(schoolsoft.approve(start(browser)))

    def with_new_cookies():
        schoolsoft.expire_cookies()
        return ours.web.get(LESSONS)

    signing_in = [
        lambda: Client().post("/accounts/login/", FIELDS),
        lambda: Client().post("/api/login", FIELDS, content_type="application/json").status_code,
        lambda: async_to_sync(aauthenticate_planted)(),
    ]
    plan = [
        (schoolsoft, "password", [*signing_in, lambda: Client().post("/stock/", FIELDS)]),
        (schoolsoft, "token", [lambda: authenticate(**FIELDS), by_browser]),
        (schoolsoft, "cookies", [lambda: authenticate(**FIELDS), with_new_cookies]),
        (schoolsoft, "identity", [lambda: authenticate(**FIELDS)]),
        (schoolsoft, "refresh", [ours.refresh, async_to_sync(ours.arefresh)]),
        (
            schoolsoft,
            "data",
            [lambda: ours.api.get(LUNCH).json(), lambda: async_to_sync(ours.web.aget)(LESSONS)],
        ),
        (provider, "token", [lambda: connect(client, provider)]),
        (provider, "refresh", [theirs.refresh]),
        (provider, "introspect", [theirs.introspect]),
    ]
    for server, step, actions in plan:
        for fault in EVERY_FAULT:
            server.fail(step, fault)
            settings.SCHOOLSOFT_TIMEOUT = timeout_for(fault)
            for action in actions if fault != "huge" or step != "data" else ():
                collector.attempt(action)
            server.recover()
    settings.SCHOOLSOFT_TIMEOUT = 10
    # Sign in twice by each route: a refusal whose message repeats the password, then a success.
    schoolsoft.fail("password", 401, body={"userMessage": PASSWORD}, times=len(signing_in))
    for action in signing_in * 2:
        collector.attempt(action)
    start(client)
    collector.texts.append(repr(pickle.dumps(ours.api.get(LUNCH))))
    collector.add_storage(admin_client)
    add_cache(collector)
    provider.fail("revoke", 500)
    collector.attempt(theirs.revoke)
    schoolsoft.fail("refresh", 401, body={"userMessage": ours.account.refresh_token})
    collector.attempt(ours.refresh)

    assert sum("Traceback" in text for text in collector.texts) > 100
    assert collector.leaks(schoolsoft, provider) == []


async def aauthenticate_planted():
    return await aauthenticate(**FIELDS)


class CrashingBackend(SchoolSoftBackend):
    def update_user(self, user, identity):
        raise ZeroDivisionError


@pytest.mark.django_db(transaction=True)
def test_a_crash_in_the_sites_own_hook_reports_no_secret(collector, schoolsoft, settings):
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.CrashingBackend"]
    browser = Client(raise_request_exception=False)
    for url in ("/accounts/login/", "/stock/"):
        assert browser.post(url, FIELDS).status_code == 500
    assert browser.post("/api/login", FIELDS, content_type="application/json").status_code == 503
    collector.attempt(async_to_sync(aauthenticate_planted))
    assert sum("ZeroDivisionError" in text for text in collector.texts) >= 4
    assert collector.leaks(schoolsoft) == []


def test_the_sites_own_calls_are_still_logged(schoolsoft, student, caplog):
    with caplog.at_level(logging.DEBUG, "urllib3"):
        requests.get(f"{schoolsoft.url}/theirs", timeout=5)
    assert "/theirs" in caplog.text
