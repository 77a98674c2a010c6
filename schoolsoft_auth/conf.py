"""The settings, read and validated on each access. The system checks report the same errors."""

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

from .schools import AllowList, School, parse_entry

ROLES = ("student", "guardian")


@dataclass(frozen=True)
class Limits:
    account: int = 5
    address: int = 100
    window: int = 300
    proxies: int = 0


class Settings:
    # The setting, a copy of it, and what that parsed to. Every signed-in request asks.
    _schools: tuple[object, object, AllowList] | None = None

    @property
    def SCHOOLS(self) -> AllowList:
        value, kept = _get("SCHOOLS", None), self._schools
        if kept is None or value is not kept[0] or value != kept[1]:
            kept = self._schools = value, _copy(value), _allow_list(value)
        return kept[2]

    @property
    def ROLES(self) -> Sequence[str]:
        return _choices("ROLES", ROLES, default=["student"])

    @property
    def LOGIN_METHODS(self) -> Sequence[str]:
        return _choices("LOGIN_METHODS", ("password", "browser"), default=["password", "browser"])

    @property
    def OTHER_FORMS(self) -> bool:
        if not isinstance(value := _get("OTHER_FORMS", True), bool):
            raise _error("OTHER_FORMS", f"cannot be {value!r}")
        return value

    @property
    def GROUPS(self) -> dict[str | School, Sequence[str]]:
        value = _get("GROUPS", {})
        if not isinstance(value, Mapping):
            raise _error("GROUPS", "must be a mapping")
        return {
            key if key in ROLES else _entry("GROUPS", key): _strings(f"GROUPS[{key!r}]", names)
            for key, names in value.items()
        }

    @property
    def REDIRECT_URI(self) -> str:
        value = _get("REDIRECT_URI", "eapp://login")
        if not isinstance(value, str) or "://" not in value:
            raise _error("REDIRECT_URI", "must be an absolute URI")
        return value

    @property
    def BASE_URL(self) -> str:
        value = _get("BASE_URL", "https://sms.schoolsoft.se")
        url = secure_url("SCHOOLSOFT_BASE_URL", value)
        if "?" in url or "#" in url:
            raise _error("BASE_URL", "cannot have a query or a fragment")
        return url.rstrip("/")

    @property
    def DIALECT(self) -> str:
        value: str = _get("DIALECT", "auto")
        if value not in ("auto", "query", "json"):
            raise _error("DIALECT", f"cannot be {value!r}")
        return value

    @property
    def ENCRYPTION_KEYS(self) -> tuple[str | bytes, ...]:
        value = _get("ENCRYPTION_KEYS", None) or ()
        if not isinstance(value, list | tuple):
            raise _error("ENCRYPTION_KEYS", "must be a list")
        for position, key in enumerate(value, 1):
            if not (isinstance(key, str | bytes) and _is_key(key)):
                raise _error("ENCRYPTION_KEYS", f"has no Fernet key in position {position}")
        return tuple(value)

    @property
    def TIMEOUT(self) -> float:
        if not (value := _seconds("TIMEOUT", 10)):
            raise _error("TIMEOUT", "cannot be 0")
        return value

    @property
    def REFRESH_MARGIN(self) -> float:
        return _seconds("REFRESH_MARGIN", 60)

    @property
    def THROTTLE(self) -> Limits | None:
        value = _get("THROTTLE", {})
        if value is None:
            return None
        if not isinstance(value, Mapping):
            raise _error("THROTTLE", "must be a mapping or None")
        for key, number in value.items():
            if key not in [field.name for field in fields(Limits)]:
                raise _error("THROTTLE", f"has the unknown key {key!r}")
            if type(number) is not int or number < (0 if key == "proxies" else 1):
                raise _error("THROTTLE", f"cannot have {number!r} for {key!r}")
        return Limits(**value)


conf = Settings()


def secure_url(name: str, value: object) -> str:
    """Return `value` if credentials may be sent there. It may hold one, so no error repeats it."""
    try:
        url = urlsplit(value if isinstance(value, str) else "")
        plain = url.hostname and url.port != 0 and not (url.username or url.password)
        if plain and (url.scheme == "https" or (url.scheme == "http" and _loopback(url.hostname))):
            return url.geturl()
    except ValueError:
        pass
    raise ImproperlyConfigured(f"{name} must be an https address, with no user name in it.")


def _loopback(host: str | None) -> bool:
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
    if (entry := parse_entry(value)) is None:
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
def _is_key(key: str | bytes) -> bool:
    try:
        Fernet(key)
    except ValueError:
        return False
    return True
