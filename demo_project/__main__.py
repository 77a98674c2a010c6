"""Run the sandboxes and the demo site in one process, until Ctrl-C. `make demo` runs this."""

import contextlib
import json
import os
import secrets
import sys

import django
from django.conf import settings
from django.contrib.auth import get_user_model
from django.contrib.staticfiles.handlers import StaticFilesHandler
from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError, call_command
from django.core.servers import basehttp

from schoolsoft_auth.testing import OAuth2Sandbox, Sandbox


def main() -> None:
    """Start the sandboxes, migrate the database and serve the site."""
    port = os.environ.get("PORT") or "8000"
    with Sandbox() as sandbox, OAuth2Sandbox() as provider:
        os.environ.setdefault("DJANGO_SETTINGS_MODULE", "demo_project.settings")
        os.environ.update(SANDBOX_URL=sandbox.url, OAUTH2_SANDBOX=json.dumps(provider.settings))
        django.setup()
        if getattr(settings, "SCHOOLSOFT_DIALECT", "") == "json":
            sandbox.dialect = "json"
        call_command("migrate", verbosity=0, skip_checks=False)
        application = StaticFilesHandler(basehttp.get_internal_wsgi_application())
        try:
            basehttp.run(
                "127.0.0.1", int(port), application, threading=True, on_bind=print_sign_in_details
            )
        except (OSError, OverflowError, ValueError) as error:
            sys.exit(f"Cannot listen on port {port}: {error}. Try: make demo PORT=8001")


def print_sign_in_details(port: object) -> None:
    """Give the admin user a new password, and print how to sign in."""
    password = secrets.token_urlsafe(12)
    rights = {"is_staff": True, "is_superuser": True}
    admin, _ = get_user_model()._default_manager.get_or_create(username="admin", defaults=rights)
    admin.set_password(password)
    admin.save()
    print(f"\nThe demo is at http://127.0.0.1:{port}/  (Ctrl-C stops it)\n")
    if settings.USES_SANDBOX:
        print("  Student:   student, password sandbox, at the school sandbox")
        print("  Guardian:  guardian, password sandbox, on SchoolSoft's page")
        print(f"  Sandbox:   turn an outage on and off at {settings.SCHOOLSOFT_BASE_URL}/")
    else:
        print(f"  Sign in with your own account. The demo talks to {settings.SCHOOLSOFT_BASE_URL}")
    print(
        f"  Admin:     admin, password {password}, at http://127.0.0.1:{port}/admin/\n", flush=True
    )


try:
    with contextlib.suppress(KeyboardInterrupt):
        main()
except (CommandError, ImproperlyConfigured) as error:
    sys.exit(str(error))
