"""The SCHOOLSOFT_* settings, with their defaults and validation."""

import functools
import ipaddress
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any
from urllib.parse import urlsplit

from cryptography.fernet import Fernet
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

from .http.explaining import one_line
from .http.transport import is_valid_header
from .protocol import AuthV2
from .schools import AllowList, School, parse_entry

ROLES = ("student", "guardian")


@dataclass(frozen=True)
class ThrottleLimits:
    """The values of SCHOOLSOFT_THROTTLE, with their defaults."""

    account: int = 5
    address: int = 100
    window: int = 300
    proxies: int = 0


class Settings:
    """Gives each SCHOOLSOFT_* setting as a property, without the prefix.

    A setting is read on every access, so override_settings() works. An invalid value raises
    ImproperlyConfigured, which the system checks also report.
    """

    # SCHOOLSOFT_SCHOOLS is needed on every request, so its parsed form is cached. The tuple holds
    # the setting, a copy for detecting in-place changes to it, and the parsed value.
    _schools: tuple[object, object, AllowList] | None = None

    @property
    def SCHOOLS(self) -> AllowList:
        """The schools whose students and guardians may sign in."""
        value = _get("SCHOOLS", None)
        cached = self._schools
        if cached is None or value is not cached[0] or value != cached[1]:
            cached = (value, _copy(value), _allow_list(value))
            self._schools = cached
        return cached[2]

    @property
    def ROLES(self) -> Sequence[str]:
        """The roles that may sign in: "student", "guardian" or both."""
        return _choices("ROLES", ROLES, default=["student"])

    @property
    def LOGIN_METHODS(self) -> Sequence[str]:
        """The sign-in methods that the site offers: "password", "browser" or both."""
        return _choices("LOGIN_METHODS", ("password", "browser"), default=["password", "browser"])

    @property
    def OTHER_FORMS(self) -> bool:
        """Whether login forms other than this app's may send a password to SchoolSoft."""
        value = _get("OTHER_FORMS", True)
        if not isinstance(value, bool):
            raise _error("OTHER_FORMS", f"cannot be {value!r}")
        return value

    @property
    def GROUPS(self) -> dict[str | School, Sequence[str]]:
        """The Django group names for each role or school."""
        value = _get("GROUPS", {})
        if not isinstance(value, Mapping):
            raise _error("GROUPS", "must be a mapping")
        return {
            key if key in ROLES else _entry("GROUPS", key): _strings(f"GROUPS[{key!r}]", names)
            for key, names in value.items()
        }

    @property
    def REDIRECT_URI(self) -> str:
        """The redirect URI that is sent in a password sign-in. No browser ever visits it."""
        value = _get("REDIRECT_URI", "eapp://login")
        if not isinstance(value, str) or "://" not in value:
            raise _error("REDIRECT_URI", "must be an absolute URI")
        return value

    @property
    def BASE_URL(self) -> str:
        """SchoolSoft's address, without a trailing slash."""
        value = _get("BASE_URL", "https://sms.schoolsoft.se")
        url = secure_url("SCHOOLSOFT_BASE_URL", value)
        if "?" in url or "#" in url:
            raise _error("BASE_URL", "cannot have a query or a fragment")
        return url.rstrip("/")

    @property
    def DIALECT(self) -> str:
        """The request format for new sign-ins: "query", "json", or "auto" to detect it."""
        value: str = _get("DIALECT", "auto")
        if value not in ("auto", "query", "json"):
            raise _error("DIALECT", f"cannot be {value!r}")
        return value

    @property
    def PROTOCOL(self) -> AuthV2:
        """An instance of the site's subclass of AuthV2, or of AuthV2 itself."""
        path = _get("PROTOCOL", None) or "schoolsoft_auth.protocol.AuthV2"
        try:
            cls: Any = import_string(path) if isinstance(path, str) else None
        except ImportError as error:
            raise _error("PROTOCOL", f"cannot be imported: {error}") from error
        if not (isinstance(cls, type) and issubclass(cls, AuthV2)):
            raise _error("PROTOCOL", "must be the dotted path of a subclass of AuthV2")
        return _protocol(cls)  # type: ignore[arg-type]

    @property
    def ENCRYPTION_KEYS(self) -> tuple[str | bytes, ...]:
        """The site's own Fernet keys, newest first. The tuple is empty if it has set none."""
        value = _get("ENCRYPTION_KEYS", None) or ()
        if not isinstance(value, list | tuple):
            raise _error("ENCRYPTION_KEYS", "must be a list")
        for position, key in enumerate(value, 1):
            if not (isinstance(key, str | bytes) and _is_fernet_key(key)):
                raise _error("ENCRYPTION_KEYS", f"has no Fernet key in position {position}")
        return tuple(value)

    @property
    def TIMEOUT(self) -> float:
        """The time limit for one whole HTTP call, in seconds."""
        value = _seconds("TIMEOUT", 10)
        if not value:
            raise _error("TIMEOUT", "cannot be 0")
        return value

    @property
    def REFRESH_MARGIN(self) -> float:
        """How many seconds before its expiry an access token is refreshed."""
        return _seconds("REFRESH_MARGIN", 60)

    @property
    def THROTTLE(self) -> ThrottleLimits | None:
        """The rate limits for wrong passwords, or None if they are turned off."""
        value = _get("THROTTLE", {})
        if value is None:
            return None
        if not isinstance(value, Mapping):
            raise _error("THROTTLE", "must be a mapping or None")
        for key, number in value.items():
            if key not in [field.name for field in fields(ThrottleLimits)]:
                raise _error("THROTTLE", f"has the unknown key {key!r}")
            minimum = 0 if key == "proxies" else 1
            if type(number) is not int or number < minimum:
                raise _error("THROTTLE", f"cannot have {number!r} for {key!r}")
        return ThrottleLimits(**value)


conf = Settings()


def secure_url(name: str, value: object) -> str:
    """Return `value` if it is an https URL, or an http URL for localhost.

    Raise ImproperlyConfigured for any other value, and for a URL with a username or password. The
    message gives the setting's `name` but omits the value, which may contain a password.
    """
    try:
        url = urlsplit(value if isinstance(value, str) else "")
        is_bare = url.hostname and url.port != 0 and not (url.username or url.password)
        if is_bare and (
            url.scheme == "https" or (url.scheme == "http" and _is_loopback(url.hostname))
        ):
            return url.geturl()
    except ValueError:
        pass
    raise ImproperlyConfigured(f"{name} must be an https address, with no user name in it.")


def _is_loopback(host: str | None) -> bool:
    return host == "localhost" or ipaddress.ip_address(host or "").is_loopback


def _get(name: str, default: object) -> Any:
    return getattr(settings, f"SCHOOLSOFT_{name}", default)


def _error(name: str, problem: str) -> ImproperlyConfigured:
    return ImproperlyConfigured(f"SCHOOLSOFT_{name} {problem}.")


def _strings(name: str, value: object) -> Sequence[str]:
    if isinstance(value, str):
        raise _error(name, f"is a string; it must be a list, such as [{value!r}]")
    if not isinstance(value, list | tuple) or not all(isinstance(item, str) for item in value):
        raise _error(name, "must be a list of strings")
    return value


def _entry(name: str, value: object) -> School:
    entry = parse_entry(value)
    if entry is None:
        raise _error(name, f"has the malformed entry {value!r}")
    return entry


def _copy(value: object) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    return value[:] if isinstance(value, list) else value


def _allow_list(value: object) -> AllowList:
    if not value:
        raise _error("SCHOOLS", "is missing or empty")
    labels = value if isinstance(value, Mapping) else dict.fromkeys(_strings("SCHOOLS", value))
    return AllowList({_entry("SCHOOLS", key): label or key for key, label in labels.items()})


def _choices(name: str, known: Sequence[str], default: list[str]) -> Sequence[str]:
    value = _strings(name, _get(name, default))
    if not value or not set(value) <= set(known):
        raise _error(name, f"cannot be {value!r}")
    return value


def _seconds(name: str, default: float) -> float:
    value = _get(name, default)
    if type(value) not in (int, float) or not 0 <= value < math.inf:
        raise _error(name, f"must be a number of seconds, not {value!r}")
    return float(value)


@functools.cache
def _protocol(cls: type[AuthV2]) -> AuthV2:
    """Return a validated instance of a protocol class. No message shows a header's value."""
    protocol = cls()
    ids = protocol.client_ids
    if not (_maps_to_strings(ids) and set(ids) <= set(ROLES)):
        raise _error("PROTOCOL.client_ids", 'must map "student" or "guardian" to a string')
    headers = protocol.headers
    if not (_maps_to_strings(headers) and all(is_valid_header(*each) for each in headers.items())):
        raise _error("PROTOCOL.headers", "must map header names to strings of printable ASCII")
    # An empty message, or a single letter of a bare string, would match every refusal.
    messages = _strings("PROTOCOL.dead_token_messages", protocol.dead_token_messages)
    if not all(one_line(message) for message in messages):
        raise _error("PROTOCOL.dead_token_messages", "cannot have an empty message")
    return protocol


def _maps_to_strings(value: object) -> bool:
    return isinstance(value, Mapping) and all(isinstance(item, str) for item in value.values())


@functools.cache
def _is_fernet_key(key: str | bytes) -> bool:
    try:
        Fernet(key)
    except ValueError:
        return False
    return True
