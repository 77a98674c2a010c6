"""Record what a release stores and the names that it offers. Run it in a checkout of that release:

    TEST_DATABASE=scratch.sqlite3 PYTHONPATH=. python <this file> <folder>

format-1/ is from 253d508 and format-2/ from 488c6f1. Every key, token and person is a sample.

If a release stores nothing new, keep only its names.json, in a folder named for its commit. So it
is with 4f7c825, whose rows, sessions and pending sign-ins have the same form as those in format-2/.
The tests find every names.json. Add a new format to MIGRATIONS in test_stored.py, and add the rest
of the release's docs/reference.md to the lists in test_names.py.
"""

import inspect
import json
import os
import re
import sys
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import django

KEY = "c2FtcGxlLWtleS1zYW1wbGUta2V5LXNhbXBsZS1rZXk="
LOST_KEY = "bG9zdC1rZXktbG9zdC1rZXktbG9zdC1rZXktbG9zdC0="
SCHOOLS = ["sandbox", "example"]
BACKEND = "schoolsoft_auth.backends.SchoolSoftBackend"


def record_data(folder):
    from django.conf import settings
    from django.contrib.auth.models import User
    from django.core.management import call_command
    from django.db import connection
    from django.test import Client, override_settings

    from schoolsoft_auth.client import client_for
    from schoolsoft_auth.exceptions import SchoolSoftError
    from schoolsoft_auth.models import SchoolSoftAccount
    from schoolsoft_auth.oauth2.client import connection_for
    from schoolsoft_auth.oauth2.models import Connection
    from schoolsoft_auth.testing import OAuth2Sandbox
    from schoolsoft_auth.testing.helpers import running

    call_command("migrate", verbosity=0)
    settings.SESSION_COOKIE_AGE = 50 * 365 * 86400
    browsers = {}

    def browser(name):
        return browsers.setdefault(name, Client())

    def connect(name):
        return browser(name).post("/connections/sample/connect/", {"next": "/back/"})["Location"]

    def sign_in(name, **details):
        sandbox.add(name, **details)
        user = sandbox.sign_in(browser(name), name)
        browser(name).get(provider.approve(connect(name)))
        return user

    with running(SCHOOLSOFT_SCHOOLS=SCHOOLS) as sandbox, OAuth2Sandbox() as provider:
        settings.SCHOOLSOFT_OAUTH2_PROVIDERS = {"sample": provider.settings}
        dead = sign_in("dead")
        sandbox.revoke_tokens(), provider.revoke_tokens()
        for client in (client_for(dead), connection_for(dead, "sample")):
            with suppress(SchoolSoftError):
                client.refresh()
        sign_in("valid")
        with override_settings(SCHOOLSOFT_ENCRYPTION_KEYS=[KEY]):
            sign_in("own-key")
        with override_settings(SCHOOLSOFT_ENCRYPTION_KEYS=[LOST_KEY]):
            sign_in("unreadable")
        user = sign_in("disconnected")
        connection_for(user, "sample").revoke(), user.schoolsoft_account.disconnect()
        user = sign_in("expired")
        sandbox.expire_token(user), sandbox.fail(times=1), provider.fail(times=1)
        Connection.objects.filter(user=user).update(expires_at="2020-01-01T00:00Z")
        for client in (client_for(user), connection_for(user, "sample")):
            with suppress(SchoolSoftError):
                client.token()
        if hasattr(SchoolSoftAccount, "doubted_at"):  # From format 2 on.
            user = sign_in("in-doubt")
            for server, client in (
                (sandbox, client_for(user)),
                (provider, connection_for(user, "sample")),
            ):
                server.fail("refresh", "html", times=1)
                with suppress(SchoolSoftError):
                    client.refresh()
        guardian = client_for(sandbox.sign_in(browser("guardian"), "guardian"))
        guardian.for_child(1001).cookies(), guardian.for_child(1002).cookies()

        sandbox.add("linked")
        browser("local").force_login(User.objects.create_user("linked", password="sample"))
        fields = {"username": "linked", "password": "sandbox", "school": "sandbox"}
        browser("local").post("/accounts/connect/", fields | {"local_password": "sample"})
        browser("linked").post("/accounts/login/", fields)
        browser("forced").force_login(User.objects.create_user("forced"), BACKEND)
        sandbox.dialect, sandbox.has_identity_route = "json", False
        sign_in("by-name", school="example")

        page = browser("waiting").post("/accounts/start/", {"next": "/back/", "school": "sandbox"})[
            "Location"
        ]
        waiting = {
            "schoolsoft": page.removeprefix(sandbox.url),
            "oauth2": connect("valid").removeprefix(provider.url),
        }

    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [KEY]
    tables, plain = {}, {}
    for model in (SchoolSoftAccount, Connection):
        with connection.cursor() as cursor:
            cursor.execute(f"SELECT * FROM {model._meta.db_table}")
            columns = [column[0] for column in cursor.description]
            rows = [dict(zip(columns, row, strict=True)) for row in cursor.fetchall()]
        tables[model._meta.db_table] = rows
        plain[model._meta.label] = list(model.objects.values())
    facts = {
        "made_at": time.time(),
        "sessions": {name: each.cookies["sessionid"].value for name, each in browsers.items()},
        "waiting": waiting,
        "values": plain,
    }
    for name, value in {"rows": tables, "facts": facts}.items():
        (folder / f"{name}.json").write_text(json.dumps(value, default=str) + "\n")
    call_command("dumpdata", "auth.user", "sessions", output=folder / "site.json")
    call_command("dumpdata", "schoolsoft_auth", "schoolsoft_oauth2", output=folder / "dump.json")


def is_ours(cls):
    return cls.__module__.startswith("schoolsoft_auth.")


def members_of(cls):
    """Map each public member that the app defines or inherits from itself to its parameters."""
    members = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        for name, value in vars(base).items():
            if name == "__init__" or not name.startswith("_"):
                function = getattr(value, "__func__", value)
                is_method = inspect.isfunction(function)
                members[name] = list(inspect.signature(function).parameters) if is_method else None
    return members


def classes_in(name):
    module = import_module(f"schoolsoft_auth.{name}")
    for cls in vars(module).values():
        if inspect.isclass(cls) and cls.__module__.startswith(module.__name__):
            yield f"{name}.{cls.__name__}", cls


def record_names(folder):
    """Record the classes that sites subclass, the exceptions, and each template's blocks."""
    package = Path(import_module("schoolsoft_auth").__file__).parent
    modules = ("backends", "views", "forms", "admin", "oauth2.admin", "oauth2.views")
    names = {
        "classes": {path: members_of(cls) for name in modules for path, cls in classes_in(name)},
        "exceptions": {
            path: [base.__name__ for base in filter(is_ours, cls.__mro__[1:])]
            for name in ("exceptions", "oauth2.exceptions")
            for path, cls in classes_in(name)
        },
        "blocks": {
            str(path).partition("/templates/")[2]: re.findall(r"{% block (\w+)", path.read_text())
            for path in sorted(package.glob("**/templates/**/*.html"))
        },
    }
    (folder / "names.json").write_text(json.dumps(names) + "\n")


if __name__ == "__main__":
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.site.settings"
    django.setup()
    record_data(Path(sys.argv[1]))
    record_names(Path(sys.argv[1]))
