"""Check the site's own side for schoolsoft_doctor: its database, cache, URLs and accounts."""

from contextlib import suppress
from pathlib import Path

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import DatabaseError, connections
from django.db.migrations.executor import MigrationExecutor
from django.urls import NoReverseMatch, reverse
from django.utils import translation

from ... import health
from ...models import SchoolSoftAccount
from ...storage import cache


def site_problems() -> list[str]:
    """Return a message for each problem with the database, the cache or the recent renewals."""
    faults = [database_problem()]
    if not faults[0] and getattr(settings, "SCHOOLSOFT_SCHOOLS", None):
        with translation.override(None):  # The rest of the output is in English.
            faults += map(str, health.problems())
    return [fault for fault in (*faults, _cache_problem()) if fault]


def site_notes() -> list[str]:
    """Return a note if the app's URLs are not included, and otherwise an empty list."""
    with suppress(NoReverseMatch):
        if getattr(settings, "ROOT_URLCONF", None) and reverse("schoolsoft_auth:login"):
            return []
    return ['The app\'s pages are not in the URLs. For those, include("schoolsoft_auth.urls").']


def database_problem() -> str:
    """Return why the database cannot be used, or "" if it can."""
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
    shared = cache.SharedCache()
    shared.get(cache.make_key("doctor"))
    if not (shared.last_error or shared.is_skipped):
        return ""
    why = shared.last_error or "it hangs"
    return f"The cache fails ({why}), so each process throttles alone. Check CACHES."
