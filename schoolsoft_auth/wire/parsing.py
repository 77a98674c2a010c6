"""From bytes of unknown shape to tokens and plain values. Only ProtocolError is raised."""

import base64
import json
import re
import time
from dataclasses import dataclass, field
from typing import Any, TypeVar

import requests

from ..exceptions import ProtocolError

T = TypeVar("T")
DEFAULT_LIFETIME = 300
MAX_LIFETIME = 10 * 365 * 86400
_JWT = re.compile(r"[\w-]+\.([\w-]+)\.[\w-]*", re.ASCII)


@dataclass(frozen=True)
class Tokens:
    access_token: str = field(repr=False)
    refresh_token: str = field(repr=False)
    # In seconds; None if the server has not said.
    stated_lifetime: int | None

    @property
    def lifetime(self) -> int:
        return self.stated_lifetime or DEFAULT_LIFETIME


def decode(content: bytes) -> Any:
    """Return the JSON value of a body, or None."""
    for data in (content, content.decode("latin-1")):
        try:
            return json.loads(data)
        except (ValueError, RecursionError):
            continue
    return None


def tokens(response: requests.Response) -> Tokens:
    body = success_body(response)
    if not isinstance(body, dict):
        bare = body if isinstance(body, str) else response.content.decode("latin-1").strip()
        if response.status_code < 300 and _claims(bare) is not None:
            body = {"access_token": bare}
    access = required(credential(get(body, "access_token")), "access token")
    expiry = _number(get(_claims(access), "exp")) or 0
    offers = (_number(get(body, "expires")), _number(get(body, "expires_in")), expiry - time.time())
    lifetime = next((n for n in offers if n and 1 <= n <= MAX_LIFETIME), None)
    return Tokens(
        access, credential(get(body, "refresh_token")), int(lifetime) if lifetime else None
    )


def get(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def text(value: object) -> str:
    """Return `value` as one line that any database can store."""
    return (
        re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", value).strip()
        if isinstance(value, str)
        else ""
    )


def credential(value: object) -> str:
    """Return `value` if it is safe in a header, else nothing."""
    return value if isinstance(value, str) and re.fullmatch(r"[!-~]{1,16384}", value) else ""


def success_body(response: requests.Response) -> Any:
    return decode(response.content) if 200 <= response.status_code < 300 else None


def required(value: T | None, name: str) -> T:
    if value is None or value == "":
        raise ProtocolError(f"The reply has no usable {name}.")
    return value


def integer(value: object) -> int | None:
    digits = isinstance(value, int | str) and re.fullmatch(r"[0-9]{1,18}", str(value))
    return int(digits[0]) if digits else None


def _number(value: object) -> int | None:
    return integer(str(value).partition(".")[0])


def _claims(token: str) -> dict[str, Any] | None:
    """Return a JWT's claims, unverified: they only ever tell when to refresh."""
    match = _JWT.fullmatch(token)
    if not match or len(match[1]) % 4 == 1:
        return None
    claims = decode(base64.urlsafe_b64decode(match[1] + "=="))
    return claims if isinstance(claims, dict) else None
