"""Helpers for schoolsoft_doctor, which check the site and describe replies without secrets."""

import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import requests
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import DatabaseError, connections
from django.db.migrations.executor import MigrationExecutor
from django.urls import NoReverseMatch, reverse

from ..authv2 import replies
from ..http import parsing
from ..models import SchoolSoftAccount
from ..storage import cache


def site_problems() -> list[str]:
    """Return a message for each problem with the database, the migrations or the cache."""
    return [fault for fault in (_database_problem(), _cache_problem()) if fault]


def site_notes() -> list[str]:
    """Return a note if the app's URLs are not included, and otherwise an empty list."""
    with suppress(NoReverseMatch):
        if getattr(settings, "ROOT_URLCONF", None) and reverse("schoolsoft_auth:login"):
            return []
    return ['The app\'s pages are not in the URLs. For those, include("schoolsoft_auth.urls").']


def _database_problem() -> str:
    connection = connections[SchoolSoftAccount.rows().db]
    name = str(connection.settings_dict["NAME"])
    # Check that an SQLite file exists first, because connecting would create an empty one.
    if connection.vendor == "sqlite" and "memory" not in name and not Path(name).exists():
        return "The database does not exist. Run: python manage.py migrate"
    try:
        executor = MigrationExecutor(connection)
    except (DatabaseError, ImproperlyConfigured) as error:
        return f"The database cannot be read ({type(error).__name__}). Check DATABASES."
    needed = {"auth", "sessions", "schoolsoft_auth", "schoolsoft_oauth2"}
    targets = [node for node in executor.loader.graph.leaf_nodes() if node[0] in needed]
    if waiting := sorted({step.app_label for step, _ in executor.migration_plan(targets)}):
        return f"Migrations wait for {', '.join(waiting)}. Run: python manage.py migrate"
    return ""


def _cache_problem() -> str:
    (shared := cache.SharedCache()).get(cache.make_key("doctor"))
    if why := shared.last_error or ("it hangs" if shared.is_skipped else ""):
        return f"The cache fails ({why}), so each process throttles alone. Check CACHES."
    return ""


def field_names(response: requests.Response) -> str:
    """Return the names, but never the values, of a response's JSON fields and cookies."""
    body = parsing.decode_json(response.content)
    body = body[0] if isinstance(body, list) and body else body
    names = [*(body if isinstance(body, dict) else ()), *replies.parse_cookies(response)]
    # Show "?" for a name that is not a plain word, or that equals a value in the request, because
    # such a name could be a secret.
    url, sent = response.request.url or "", response.request.body
    values = [v for _, v in parse_qsl(urlsplit(url).query)]
    values += (parsing.decode_json(sent) or {}).values() if isinstance(sent, bytes) else ()
    private = [value for value in values if value not in ("code", "refresh_token")]
    shown = [n if re.fullmatch(r"[A-Za-z_]{1,24}", n) and n not in private else "?" for n in names]
    return ", ".join(shown[:20]) or ("(not JSON)" if response.content and body is None else "-")
