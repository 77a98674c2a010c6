"""Parse untrusted response bodies into tokens and plain values. Only ProtocolError is raised."""

import base64
import json
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import requests

from ..exceptions import ProtocolError

T = TypeVar("T")
DEFAULT_LIFETIME = 300
MAX_LIFETIME = 10 * 365 * 86400
_JWT = re.compile(r"[\w-]+\.([\w-]+)\.[\w-]*", re.ASCII)
_REFRESH_TOKEN = re.compile(r"refresh[_-]?token", re.IGNORECASE)


@dataclass(frozen=True)
class Tokens:
    """The contents of a successful response from a token endpoint."""

    access_token: str = field(repr=False)
    refresh_token: str = field(repr=False)
    # The access token's lifetime in seconds, or None if the server did not state one.
    stated_lifetime: int | None
    # SchoolSoft sends no scope or extra fields. Only other OAuth 2.0 providers do.
    scope: str = ""
    extras: dict[str, str | int] = field(default_factory=dict)

    @property
    def lifetime(self) -> int:
        """The access token's lifetime in seconds. Five minutes is assumed if none was stated."""
        return self.stated_lifetime or DEFAULT_LIFETIME


def decode_json(content: bytes, default: object = None) -> Any:
    """Return `content` parsed as JSON, or `default` if it is not valid JSON.

    The bytes may be encoded as UTF-8, UTF-16, UTF-32 or Latin-1.
    """
    with suppress(ValueError, RecursionError):
        return json.loads(content)
    with suppress(ValueError, RecursionError):
        return json.loads(content.decode("latin-1"))
    return default


def parse_tokens(
    response: requests.Response, lifetime_fields: Sequence[str] = ("expires", "expires_in")
) -> Tokens:
    """Return the tokens in a response. Raise ProtocolError if it has no usable access token.

    The lifetime is read from the first of `lifetime_fields` that has one, or else from a JWT.
    """
    body = success_body(response)
    if not isinstance(body, dict):
        bare = body if isinstance(body, str) else response.content.decode("latin-1").strip()
        if response.status_code < 300 and _claims(bare) is not None:
            body = {"access_token": bare}
    access = required(clean_credential(lookup(body, "access_token")), "access token")
    expiry = _number(lookup(_claims(access), "exp")) or 0
    offers = [*(_number(lookup(body, name)) for name in lifetime_fields), expiry - time.time()]
    lifetime = next((n for n in offers if n and 1 <= n <= MAX_LIFETIME), None)
    return Tokens(access, find_refresh_token(body), int(lifetime) if lifetime else None)


def find_refresh_token(body: object) -> str:
    """Return the refresh token in a decoded reply, or "" if it has none.

    It is also found if its field has been respelt, as in "refreshToken", or has moved into an inner
    object. A refresh has spent the old token, so missing the new one would sign the person out.
    """
    if not isinstance(body, dict):
        return ""
    candidates = [body.get("refresh_token")]
    for fields in (body, *body.values()):
        if isinstance(fields, dict):
            candidates += [fields[name] for name in fields if _REFRESH_TOKEN.fullmatch(name)]
    return next(filter(None, map(clean_parameter, candidates)), "")


def lookup(value: Any, *keys: str) -> Any:
    """Return `value[key1][key2]...`, or None if a key is missing or a level is not a dict."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def clean_text(value: object) -> str:
    """Return a string with control characters replaced by spaces, or "" for any other type."""
    if not isinstance(value, str):
        return ""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", value).strip()


def clean_credential(value: object) -> str:
    """Return `value` if it is a string that is safe to send in an HTTP header, and otherwise ""."""
    return value if isinstance(value, str) and re.fullmatch(r"[!-~]{1,16384}", value) else ""


def clean_parameter(value: object) -> str:
    """Return `value` if RFC 6749 allows it as a code or a refresh token, and otherwise "".

    These may contain spaces, because they are never sent in a header.
    """
    is_valid = isinstance(value, str) and value.strip() and re.fullmatch(r"[ -~]{1,16384}", value)
    return str(value) if is_valid else ""


def success_body(response: requests.Response) -> Any:
    """Return the decoded JSON of a 2xx response, or None for any other status."""
    return decode_json(response.content) if 200 <= response.status_code < 300 else None


def required(value: T | None, name: str) -> T:
    """Return `value`. Raise ProtocolError, mentioning `name`, if it is None or empty."""
    if value is None or value == "":
        raise ProtocolError(f"The reply has no usable {name}.")
    return value


def parse_int(value: object) -> int | None:
    """Return a non-negative integer given as a number or as digits, or None for anything else."""
    digits = isinstance(value, int | str) and re.fullmatch(r"[0-9]{1,18}", str(value))
    return int(digits[0]) if digits else None


def _number(value: object) -> int | None:
    return parse_int(str(value).partition(".")[0])


def _claims(token: str) -> dict[str, Any] | None:
    """Return a JWT's claims, or None. They are not verified, since only the expiry time is used."""
    match = _JWT.fullmatch(token)
    if not match or len(match[1]) % 4 == 1:
        return None
    claims = decode_json(base64.urlsafe_b64decode(match[1] + "=="))
    return claims if isinstance(claims, dict) else None
