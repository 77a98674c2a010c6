"""Records format-1/. It ran once, in a checkout of 253d508, and works with that commit only:

    TEST_DATABASE=scratch.sqlite3 PYTHONPATH=. python <this file> <folder>

Every key, token and person in the result is a sample.
"""

import inspect
import json
import os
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


def record_names(folder):
    """Each class of views, forms and admin, with the parameters of its own public methods."""
    classes = {}
    for name in ("views", "forms", "admin", "oauth2.admin"):
        module = import_module(f"schoolsoft_auth.{name}")
        for cls in vars(module).values():
            if inspect.isclass(cls) and cls.__module__ == module.__name__:
                classes[f"{name}.{cls.__name__}"] = {
                    method: list(inspect.signature(function).parameters)
                    for method, function in vars(cls).items()
                    if inspect.isfunction(function) and not method.startswith("_")
                }
    (folder / "classes.json").write_text(json.dumps(classes) + "\n")


if __name__ == "__main__":
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.site.settings"
    django.setup()
    record_data(Path(sys.argv[1]))
    record_names(Path(sys.argv[1]))
