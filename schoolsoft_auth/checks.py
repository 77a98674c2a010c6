"""System checks for the app's settings and for the way that it is installed."""

import difflib
from collections.abc import Iterator
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from django.apps import apps
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core import checks
from django.core.cache import caches
from django.core.cache.backends.db import DatabaseCache
from django.core.cache.backends.dummy import DummyCache
from django.core.cache.backends.filebased import FileBasedCache
from django.core.cache.backends.locmem import LocMemCache
from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, router
from django.template import TemplateDoesNotExist
from django.template.loader import get_template
from django.urls import (
    NoReverseMatch,
    Resolver404,
    URLResolver,
    get_resolver,
    get_script_prefix,
    resolve,
    reverse,
)
from django.utils.module_loading import import_string

from . import urls
from .accounts import users
from .backends import SchoolSoftBackend
from .conf import ROLES, conf
from .models import SchoolSoftAccount
from .pages.page_urls import APP_NAMES
from .protocol import AuthV2
from .schools import ANY, School
from .views import NonAtomicMixin

TAG = "schoolsoft_auth"
BACKEND = "schoolsoft_auth.backends.SchoolSoftBackend"
MIDDLEWARE = "schoolsoft_auth.middleware.SchoolSoftMiddleware"
AUTH_MIDDLEWARE = "django.contrib.auth.middleware.AuthenticationMiddleware"
NEW_KEY = (
    'python -c "from cryptography.fernet import Fernet; print(Fernet.generate_key().decode())"'
)

# The check id and the hint for each setting. The error message itself comes from conf.py.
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
    "OTHER_FORMS": ("W009", "Use True or False."),
    "PROTOCOL": ("W016", "Name a valid subclass of schoolsoft_auth.protocol.AuthV2."),
}
# The options that set a time-out for each cache backend. Older versions of redis-py have no
# time-out by default.
CACHE_TIMEOUTS = {
    "django.core.cache.backends.memcached.PyMemcacheCache": ("connect_timeout", "timeout"),
    "django.core.cache.backends.redis.RedisCache": ("socket_timeout",),
    "django_redis.cache.RedisCache": ("SOCKET_TIMEOUT",),
}
KNOWN = {f"SCHOOLSOFT_{name}" for name in (*SETTINGS, "OAUTH2_PROVIDERS")}


def _message(number: str, text: str, hint: str) -> CheckMessage:
    level = Error if number.startswith("E") else Warning
    return level(text, hint=hint, id=f"schoolsoft_auth.{number}")


@checks.register(TAG)
def check_settings(**kwargs: Any) -> list[CheckMessage]:
    """Return messages for SCHOOLSOFT_* settings that are invalid, misspelled or in conflict."""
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
    if not found:
        found += _check_groups() + _check_protocol_members() + _check_base_url()
    has_providers = getattr(settings, "SCHOOLSOFT_OAUTH2_PROVIDERS", None)
    if has_providers and not apps.is_installed("schoolsoft_auth.oauth2"):
        hint = 'Add "schoolsoft_auth.oauth2" to INSTALLED_APPS.'
        found.append(_message("W008", "SCHOOLSOFT_OAUTH2_PROVIDERS has no effect.", hint))
    for name in dir(settings):
        if name.startswith("SCHOOLSOFT_") and name not in KNOWN:
            nearest = difflib.get_close_matches(name, KNOWN, n=1, cutoff=0)[0]
            found.append(_message("W002", f"{name} has no effect.", f"Did you mean {nearest}?"))
    return found


def _check_groups() -> list[CheckMessage]:
    found = []
    allowed = conf.SCHOOLS
    for key in conf.GROUPS:
        if isinstance(key, School) and key.slug not in (ANY, *(e.slug for e in allowed.named)):
            roles = difflib.get_close_matches(key.slug.replace("parent", "guardian"), ROLES, 1, 0.8)
            if roles or not allowed.is_open:
                text = f"SCHOOLSOFT_GROUPS has {str(key)!r}, which is no role or allowed school."
                hint = f"Did you mean {roles[0]!r}?" if roles else "Compare SCHOOLSOFT_SCHOOLS."
                found.append(_message("W013", text, hint))
    return found


def _check_base_url() -> list[CheckMessage]:
    """Return a warning if SCHOOLSOFT_BASE_URL seems to be the address of one school."""
    address = urlsplit(conf.BASE_URL)
    has_slug = any(school.slug in address.path.split("/") for school in conf.SCHOOLS.named)
    if not (has_slug or (address.path and str(address.hostname).endswith(".schoolsoft.se"))):
        return []
    text = "SCHOOLSOFT_BASE_URL seems to include a school's slug, which the app adds by itself."
    return [_message("W020", text, f"Use {address.scheme}://{address.netloc}.")]


def _check_protocol_members() -> list[CheckMessage]:
    """Return a warning for each member of the protocol class that looks like a misspelling."""
    found = []
    known = [name for name in vars(AuthV2) if not name.startswith("_")]
    for name in dir(conf.PROTOCOL):
        nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.7)
        if nearest and name not in known and not name.startswith("_"):
            text = f"SCHOOLSOFT_PROTOCOL has {name!r}, which the app does not use."
            found.append(_message("W017", text, f"Did you mean {nearest[0]!r}?"))
    return found


@checks.register(TAG)
def check_backend(**kwargs: Any) -> list[CheckMessage]:
    """Return messages if the backend is missing, is not last, or cannot create users."""
    paths = settings.AUTHENTICATION_BACKENDS
    hint = f"Put {BACKEND!r} last in AUTHENTICATION_BACKENDS."
    position = _position(BACKEND, paths)
    if position is None:
        return [_message("E012", "SchoolSoftBackend is not installed.", hint)]
    found = []
    if position != len(paths) - 1:
        text = "While SchoolSoft is down, the backends after SchoolSoftBackend are not tried."
        found.append(_message("W001", text, hint))
    hook = import_string(paths[position]).get_or_create_user
    if hook is not SchoolSoftBackend.get_or_create_user:
        return found
    if names := users.unfillable_fields():
        text = f"SchoolSoft has no value for these fields of the user model: {', '.join(names)}."
        hint = "Subclass SchoolSoftBackend and override get_or_create_user()."
        found.append(_message("E015", text, hint))
    return found


@checks.register(TAG)
def check_middleware(**kwargs: Any) -> list[CheckMessage]:
    """Return an error if the middleware is missing, or comes before AuthenticationMiddleware."""
    ours, auth = (_position(path, settings.MIDDLEWARE) for path in (MIDDLEWARE, AUTH_MIDDLEWARE))
    hint = f"Put {MIDDLEWARE!r} in MIDDLEWARE, after {AUTH_MIDDLEWARE!r}."
    if ours is None:
        return [_message("E013", "SchoolSoftMiddleware is not installed.", hint)]
    if auth is None or auth > ours:
        return [
            _message("E014", "SchoolSoftMiddleware must follow AuthenticationMiddleware.", hint)
        ]
    return []


@checks.register(TAG)
def check_urls(**kwargs: Any) -> list[CheckMessage]:
    """Return a warning if another URL pattern has the same path as one of this app's."""
    if not getattr(settings, "ROOT_URLCONF", None):
        return []
    ours = {}
    for route in urls.urlpatterns:
        if path := _path(f"{TAG}:{route.name}"):
            ours[path] = route
    clashes = {
        path
        for path, route in ours.items()
        # A path does not clash if it resolves to this app's view, or to a subclass of that view.
        if not issubclass(_class_at(path), _class_of(route.callback))
    }
    # Also look for the reverse case, where one of this app's paths hides one of the site's own
    # views. Skip Django's views, and this app's views, which inherit from NonAtomicMixin.
    for view in getattr(get_resolver(), "reverse_dict", ()):
        if callable(view) and not view.__module__.startswith("django."):
            if not issubclass(_class_of(view), NonAtomicMixin):
                clashes |= {_path(view)} & set(ours)
    if not clashes:
        return []
    text = f"Another URL pattern has the same path as this app's {', '.join(sorted(clashes))}."
    hint = (
        'Include its URLs under a prefix of their own, such as "schoolsoft/", before any catch-all.'
    )
    return [_message("W010", text, hint)]


@checks.register(TAG)
def check_namespaces(**kwargs: Any) -> list[CheckMessage]:
    """Return a warning for each of the app's URLconfs that is only inside another namespace."""
    if not getattr(settings, "ROOT_URLCONF", None):
        return []
    root = get_resolver()
    nested = {name for name in _app_names_under(root) if name in APP_NAMES} - set(root.app_dict)
    hint = "Include them from a URLconf that has no app_name or namespace."
    return [
        _message("W019", f"The URLs of {name} are inside a namespace, so links to them fail.", hint)
        for name in sorted(nested)
    ]


def _app_names_under(resolver: URLResolver) -> Iterator[str]:
    yield from resolver.app_dict
    for _prefix, inner in resolver.namespace_dict.values():
        yield from _app_names_under(inner)


def _path(view: Any) -> str:
    try:
        return "/" + unquote(reverse(view)).removeprefix(get_script_prefix())
    except NoReverseMatch:
        return ""


def _class_at(path: str) -> type:
    try:
        return _class_of(resolve(path).func)
    except Resolver404:
        return object


def _class_of(view: object) -> type:
    return getattr(view, "view_class", object)


@checks.register(TAG)
def check_site(**kwargs: Any) -> list[CheckMessage]:
    """Return warnings for template, database router and cache settings that do not suit the app."""
    found = []
    try:
        get_template("schoolsoft_auth/error.html")
    except TemplateDoesNotExist:
        hint = "Add a DjangoTemplates backend with APP_DIRS to TEMPLATES. It can follow Jinja2's."
        found.append(_message("W011", "No template engine finds this app's pages.", hint))
    if router.db_for_write(get_user_model()) != router.db_for_write(SchoolSoftAccount):
        text = "Users and SchoolSoft accounts are in different databases, so they cannot be joined."
        found.append(_message("W012", text, "Route schoolsoft_auth to the users' database."))
    cache = caches["default"]
    throttled = getattr(settings, "SCHOOLSOFT_THROTTLE", {}) is not None
    if throttled and isinstance(cache, DatabaseCache):
        model = getattr(cache, "cache_model_class", None)
        database = connections[router.db_for_write(model) if model else "default"]
        if database.vendor == "sqlite" or database.settings_dict["ATOMIC_REQUESTS"]:
            text = "A rollback, or SQLite's lock, can drop the database cache's failed sign-ins."
            hint = "Use Redis or Memcached, or a database of its own without ATOMIC_REQUESTS."
            found.append(_message("W014", text, hint))
    if options := _missing_cache_timeouts():
        text = "The default cache has no time-out, so every sign-in and call hangs if it does."
        hint = f"Add this to CACHES['default']['OPTIONS']: {dict.fromkeys(options, 1)}"
        found.append(_message("W015", text, hint))
    return found


def _missing_cache_timeouts() -> list[str]:
    """Return the time-out options that the default cache supports but the site has not set."""
    config: Any = settings.CACHES["default"]
    in_url = dict(parse_qsl(str(config.get("LOCATION")).partition("?")[2]))
    options = in_url | config.get("OPTIONS", {})
    for cls in type(caches["default"]).__mro__:
        if wanted := CACHE_TIMEOUTS.get(f"{cls.__module__}.{cls.__name__}"):
            given = {name.lower() for name, value in options.items() if value}
            return [name for name in wanted if name.lower() not in given]
    return []


@checks.register(TAG, checks.Tags.security, deploy=True)
def check_deployment(**kwargs: Any) -> list[CheckMessage]:
    """Return warnings for settings that are fine in development, but unsafe in production."""
    found = []
    throttled = getattr(settings, "SCHOOLSOFT_THROTTLE", {}) is not None
    if throttled:
        if problem := _cache_problem():
            text = f"The default cache {problem}, so the sign-in throttle leaks."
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


def _cache_problem() -> str:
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
    """Return the index of the first entry in `paths` that names the class `path`, or None.

    All are dotted import paths. An entry that names a subclass also matches.
    """
    wanted = import_string(path)
    for position, candidate in enumerate(paths):
        try:
            found = import_string(candidate)
        except ImportError:  # Django itself reports a path that cannot be imported.
            continue
        if isinstance(found, type) and issubclass(found, wanted):
            return position
    return None
