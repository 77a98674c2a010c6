import difflib
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core import checks
from django.core.cache import caches
from django.core.cache.backends.db import DatabaseCache
from django.core.cache.backends.dummy import DummyCache
from django.core.cache.backends.filebased import FileBasedCache
from django.core.cache.backends.locmem import LocMemCache
from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import connections
from django.utils.module_loading import import_string

from .backends import SchoolSoftBackend
from .conf import conf
from .signin import users

TAG = "schoolsoft_auth"
BACKEND = "schoolsoft_auth.backends.SchoolSoftBackend"
MIDDLEWARE = "schoolsoft_auth.middleware.SchoolSoftMiddleware"
AUTH_MIDDLEWARE = "django.contrib.auth.middleware.AuthenticationMiddleware"
NEW_KEY = (
    'python -c "from cryptography.fernet import Fernet; print(Fernet.generate_key().decode())"'
)

# conf.py says what is wrong with a value. This says what is right.
SETTINGS = {
    "SCHOOLS": ("E001", 'List who may sign in: ["slug:18"] for a school, ["slug"] for a tenant.'),
    "ROLES": ("E002", 'Use ["student"], ["guardian"] or both.'),
    "LOGIN_METHODS": ("E003", 'Use ["password"], ["browser"] or both.'),
    "GROUPS": ("E004", 'Map a role or a school to group names: {"student": ["Pupils"]}.'),
    "REDIRECT_URI": ("E005", 'Remove the setting to use "eapp://login".'),
    "BASE_URL": ("E006", "Plain http is accepted for loopback only, where the sandbox runs."),
    "DIALECT": ("E007", 'Use "auto", "query" or "json".'),
    "ENCRYPTION_KEYS": ("E008", f"Make a key with: {NEW_KEY}"),
    "TIMEOUT": ("E009", "Use a positive number, such as 10."),
    "REFRESH_MARGIN": ("E010", "Use a number that is not negative, such as 60."),
    "THROTTLE": ("E011", 'The keys are "account", "address", "window" and "proxies".'),
}
KNOWN = {f"SCHOOLSOFT_{name}" for name in (*SETTINGS, "OAUTH2_PROVIDERS")}


def _message(number: str, text: str, hint: str) -> CheckMessage:
    level = Error if number.startswith("E") else Warning
    return level(text, hint=hint, id=f"schoolsoft_auth.{number}")


@checks.register(TAG)
def check_settings(**kwargs: Any) -> list[CheckMessage]:
    found = []
    for name, (number, hint) in SETTINGS.items():
        try:
            getattr(conf, name)
        except ImproperlyConfigured as error:
            found.append(_message(number, str(error), hint))
    if not found and "guardian" in conf.ROLES and "browser" not in conf.LOGIN_METHODS:
        text = "Guardians are allowed, but can only sign in on SchoolSoft's own page."
        found.append(_message("W003", text, 'Add "browser" to SCHOOLSOFT_LOGIN_METHODS.'))
    if not found and "browser" in conf.LOGIN_METHODS:
        if str(settings.SESSION_COOKIE_SAMESITE).lower() == "strict":
            text = "A strict session cookie is not sent when SchoolSoft's page returns the browser."
            found.append(_message("W004", text, 'Set SESSION_COOKIE_SAMESITE to "Lax".'))
    has_providers = getattr(settings, "SCHOOLSOFT_OAUTH2_PROVIDERS", None)
    if has_providers and not apps.is_installed("schoolsoft_auth.oauth2"):
        hint = 'Add "schoolsoft_auth.oauth2" to INSTALLED_APPS.'
        found.append(_message("W008", "SCHOOLSOFT_OAUTH2_PROVIDERS has no effect.", hint))
    for name in dir(settings):
        if name.startswith("SCHOOLSOFT_") and name not in KNOWN:
            nearest = difflib.get_close_matches(name, KNOWN, n=1, cutoff=0)[0]
            found.append(_message("W002", f"{name} has no effect.", f"Did you mean {nearest}?"))
    return found


@checks.register(TAG)
def check_backend(**kwargs: Any) -> list[CheckMessage]:
    paths = settings.AUTHENTICATION_BACKENDS
    hint = f"Put {BACKEND!r} last in AUTHENTICATION_BACKENDS."
    if (position := _position(BACKEND, paths)) is None:
        return [_message("E012", "SchoolSoftBackend is not installed.", hint)]
    found = []
    if position != len(paths) - 1:
        text = "While SchoolSoft is down, the backends after SchoolSoftBackend are not tried."
        found.append(_message("W001", text, hint))
    hook = import_string(paths[position]).get_or_create_user
    if hook is SchoolSoftBackend.get_or_create_user and (names := users.unfillable_fields()):
        text = f"SchoolSoft has no value for these fields of the user model: {', '.join(names)}."
        hint = "Subclass SchoolSoftBackend and override get_or_create_user()."
        found.append(_message("E015", text, hint))
    return found


@checks.register(TAG)
def check_middleware(**kwargs: Any) -> list[CheckMessage]:
    ours, auth = (_position(path, settings.MIDDLEWARE) for path in (MIDDLEWARE, AUTH_MIDDLEWARE))
    hint = f"Put {MIDDLEWARE!r} in MIDDLEWARE, after {AUTH_MIDDLEWARE!r}."
    if ours is None:
        return [_message("E013", "SchoolSoftMiddleware is not installed.", hint)]
    if auth is None or auth > ours:
        return [
            _message("E014", "SchoolSoftMiddleware must follow AuthenticationMiddleware.", hint)
        ]
    return []


@checks.register(TAG, checks.Tags.security, deploy=True)
def check_deployment(**kwargs: Any) -> list[CheckMessage]:
    found = []
    throttled = getattr(settings, "SCHOOLSOFT_THROTTLE", {}) is not None
    if throttled and (flaw := _flaw_of_cache()):
        text = f"The default cache {flaw}, so the sign-in throttle leaks."
        hint = "Use Redis, Memcached, or the database cache with MAX_ENTRIES of 100000 or more."
        found.append(_message("W005", text, hint))
    if not getattr(settings, "SCHOOLSOFT_ENCRYPTION_KEYS", None):
        text = "The encryption keys are derived from SECRET_KEY: replace that, and tokens are lost."
        found.append(_message("W006", text, f"Set SCHOOLSOFT_ENCRYPTION_KEYS, from: {NEW_KEY}"))
    default = connections["default"]
    if default.vendor == "sqlite" and default.settings_dict["ATOMIC_REQUESTS"]:
        text = (
            "On SQLite with ATOMIC_REQUESTS, a view that waits for SchoolSoft blocks all writers."
        )
        found.append(_message("W007", text, "Use PostgreSQL or MariaDB, or drop ATOMIC_REQUESTS."))
    return found


def _flaw_of_cache() -> str:
    cache = caches["default"]
    options: Any = settings.CACHES["default"].get("OPTIONS", {})
    if isinstance(cache, LocMemCache | DummyCache):
        return "is not shared between processes"
    if isinstance(cache, FileBasedCache):
        return "has no atomic add()"
    if isinstance(cache, DatabaseCache) and int(options.get("MAX_ENTRIES", 300)) < 100_000:
        return "is small enough to be flushed by failed sign-ins"
    return ""


def _position(path: str, paths: list[str]) -> int | None:
    """Return where that class, or a subclass, is in a setting."""
    wanted = import_string(path)
    for position, candidate in enumerate(paths):
        try:
            found = import_string(candidate)
        except ImportError:  # Django reports that.
            continue
        if isinstance(found, type) and issubclass(found, wanted):
            return position
    return None
