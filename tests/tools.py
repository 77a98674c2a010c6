import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from io import StringIO
from pathlib import Path

import pytest
from django.core.cache import cache
from django.core.management import CommandError, call_command
from django.db import connection, connections
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from schoolsoft_auth.circuit_breaker import CircuitBreaker
from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ReauthenticationRequired
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.oauth2.client import connection_for
from schoolsoft_auth.oauth2.models import Connection
from schoolsoft_auth.testing.faults import FAULTS

from .site.urls import (
    LESSONS,  # noqa: F401
    LUNCH,
)

ROOT = Path(__file__).parent.parent
BACKEND = "schoolsoft_auth.backends.SchoolSoftBackend"
EVERY_FAULT = [500, 503, 429, 408, 403, *FAULTS]
UPDATE_THE_APP = {"how": 400, "body": {"userMessage": "Uppdatera appen"}}


def log_in(client, username="student", password="sandbox", **fields):
    return client.post("/accounts/login/", {"username": username, "password": password, **fields})


def start(client, **fields):
    return client.post("/accounts/start/", fields)["Location"]


def who(client):
    return client.get("/who/").content.decode()


def errors(response):
    """Return the codes of the form's errors."""
    return [e.code for found in response.context["form"].errors.as_data().values() for e in found]


def connect(client, provider, **options):
    page = client.post("/connections/sample/connect/")["Location"]
    return client.get(provider.approve(page, **options))


def ago(**delta):
    return timezone.now() - timedelta(**delta)


def stored(model, *columns):
    """Return the raw column values, without decrypting them."""
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {', '.join(columns)} FROM {model._meta.db_table} ORDER BY id")
        return list(cursor.fetchall())


def run(*arguments, out=None):
    """Run a command. Return whether it succeeded, and all that it printed."""
    out = out or StringIO()
    try:
        call_command(*arguments, stdout=out, stderr=out)
    except CommandError as error:
        return False, f"{out.getvalue()}{error}"
    return True, out.getvalue()


def require_program(name):
    """Return the program's path. If it is missing, skip the test, or fail it in CI."""
    if not (path := shutil.which(name) or shutil.which(name, path="/usr/sbin")):
        (pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip)(
            f"{name} is not on PATH"
        )
    return path


def clean_environment():
    ours = ("DATABASE_URL", "CACHE_URL", "DJANGO_SETTINGS_MODULE", "SCHOOLSOFT_")
    return {name: value for name, value in os.environ.items() if not name.startswith(ours)}


def python(*arguments, cwd=ROOT, **environment):
    command = [sys.executable, "-W", "error::DeprecationWarning", *map(str, arguments)]
    options = {"capture_output": True, "text": True, "timeout": 120}
    return subprocess.run(
        command,
        cwd=cwd,
        env=clean_environment() | {"PYTHONPATH": str(ROOT)} | environment,
        **options,
    )


@contextmanager
def background():
    """Yield a function that starts its argument in a thread and returns a future."""

    def work(function):
        try:
            return function()
        finally:
            connections.close_all()

    with ThreadPoolExecutor(32) as pool:
        yield lambda function: pool.submit(work, function)


def drop_connection(victim):
    """Make the database server end a connection, as a restart would. SQLite has no server."""
    if victim.vendor == "postgresql":
        sql = f"SELECT pg_terminate_backend({victim.connection.info.backend_pid}, 10000)"
    elif victim.vendor == "mysql":
        sql = f"KILL {victim.connection.thread_id()}"
    else:
        return
    with background() as begin:
        begin(lambda: connection.cursor().execute(sql)).result()


needs_row_locks = pytest.mark.skipif(connection.vendor == "sqlite", reason="SQLite has one writer")

# Marks a test that holds over ten database connections. These tests run one at a time, because
# PostgreSQL allows 100 by default and the largest holds 66.
many_db_connections = pytest.mark.xdist_group("many_db_connections")


def run_concurrently(count, function):
    """Return what each thread's call of function(number) returned or raised."""
    with background() as begin:
        futures = [begin(lambda n=n: function(n)) for n in range(count)]
    return [future.exception() or future.result() for future in futures]


class GrantCase:
    """A user's grant and the sandbox that issued it. The subclasses share one interface."""

    def __init__(self, server, user):
        self.server, self.user = server, user

    def grant(self):
        """Return the grant, freshly loaded from the database."""
        return self.model.objects.get(user=self.user)

    def expire(self, seconds_ago=60):
        self.grant().row.update(expires_at=ago(seconds=seconds_ago))


class AccountCase(GrantCase):
    model, path, query = SchoolSoftAccount, LUNCH, ""

    def client(self):
        return client_for(self.user)

    def token_client(self):
        """Return the client that sends requests with the bearer token."""
        return self.client().api

    def reauthorize(self):
        """Give the user a new grant by signing in again."""
        self.server.sign_in()


class ConnectionCase(GrantCase):
    model, path, query = Connection, "api/oauth/userinfo", "?provider=sample"

    def client(self):
        return connection_for(self.user, "sample")

    token_client = client

    def reauthorize(self):
        """Give the user a new grant by connecting again."""
        browser = Client()
        browser.force_login(self.user, BACKEND)
        assert connect(browser, self.server).status_code == 302
        self.server.calls.clear()


def queries(get, url):
    with CaptureQueriesContext(connection) as captured:
        assert get(url).status_code == 200
    return len(captured)


def refuse_refresh(schoolsoft, user):
    """Make SchoolSoft refuse a refresh, which ends the user's grant."""
    schoolsoft.revoke_tokens()
    with pytest.raises(ReauthenticationRequired):
        client_for(user).refresh()


def open_circuit_breaker(schoolsoft, settings):
    """Open the tenant's circuit breaker by letting three people's sign-ins time out."""
    settings.SCHOOLSOFT_TIMEOUT = 0.1
    schoolsoft.fail(how="drip_headers")
    for name in ("one", "two", "three"):
        log_in(Client(), name)


def allow_trial_call(schoolsoft):
    cache.delete(CircuitBreaker(f"{schoolsoft.url}/sandbox/").next_trial_key)


def advance_clock(monkeypatch, seconds):
    """Move time.time() forward. Token expiry, cookie age and the circuit breaker all use it."""
    clock = time.time
    monkeypatch.setattr(time, "time", lambda: clock() + seconds)


def groups_of(user):
    return {group.name for group in user.groups.all()}


def before_statement(start, action, number=1):
    """Run `action` just before this thread's `number`th SQL statement that begins with `start`."""
    seen = []

    def wrapper(execute, sql, *arguments):
        if sql.startswith(start):
            seen.append(sql)
            if len(seen) == number:
                action()
        return execute(sql, *arguments)

    return connection.execute_wrapper(wrapper)


def timeout_for(fault):
    """Return a short timeout for slow faults only, so healthy calls pass on a busy machine."""
    return 0.1 if str(fault).startswith("drip") else 10
