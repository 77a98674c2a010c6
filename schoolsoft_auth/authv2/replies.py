"""From a reply to a verdict or a value. Any input gives one of those or one of our exceptions."""

import base64
import json
import re
import time
from dataclasses import dataclass, field
from typing import Any, TypeVar

import requests

from .. import schools
from ..exceptions import (
    ClientRefused,
    ProtocolError,
    RouteMissing,
    RouteNotImplemented,
    SchoolSoftError,
    Unavailable,
    WrongRole,
)
from .transport import is_outage

T = TypeVar("T")

DEFAULT_LIFETIME = 300
MAX_LIFETIME = 10 * 365 * 86400
_JWT = re.compile(r"[\w-]+\.([\w-]+)\.[\w-]*", re.ASCII)


@dataclass(frozen=True)
class Tokens:
    access_token: str = field(repr=False)
    refresh_token: str = field(repr=False)
    lifetime: int


@dataclass(frozen=True)
class Child:
    student_id: int
    org_id: int
    first_name: str = field(repr=False)
    last_name: str = field(repr=False)
    school_name: str = field(repr=False)
    class_name: str = field(repr=False)


@dataclass(frozen=True)
class Identity:
    """Who SchoolSoft says this is. Only (school, role, subject) identifies them."""

    school: str
    role: str
    subject: str
    org_id: int | None = None
    username: str = field(default="", repr=False)
    first_name: str = field(default="", repr=False)
    last_name: str = field(default="", repr=False)
    email: str = field(default="", repr=False)
    children: tuple[Child, ...] = ()


@dataclass(frozen=True)
class Listing:
    name: str
    school: schools.School


def decode(content: bytes) -> Any:
    """Return the JSON value of a body, or None."""
    for data in (content, content.decode("latin-1")):
        try:
            return json.loads(data)
        except (ValueError, RecursionError):
            continue
    return None


def judge(
    response: requests.Response,
    step: str,
    refused: type[SchoolSoftError] = ProtocolError,
    unknown_user: type[SchoolSoftError] = WrongRole,
) -> None:
    """Raise unless the reply may be a success. What a refusal means depends on the step."""
    status, body = response.status_code, decode(response.content)
    message = text(get(body, "userMessage")).casefold()
    detail = f"SchoolSoft answered {status} at the {step} step."
    if status == 405 or (status in (404, 501) and not message):
        raise RouteNotImplemented(detail) if status == 501 else RouteMissing(detail)
    if is_outage(response):
        raise Unavailable(detail)
    if "ingen klient" in message:
        raise ClientRefused(f"{detail} It refuses this client id or return address.")
    if "kunde inte hitta användaren" in message:
        raise WrongRole() if unknown_user is WrongRole else unknown_user(detail)
    empty = not response.content.strip()
    granted = get(body, "code") or get(body, "access_token")
    if (status in (400, 401) and (empty or body is not None)) or (message and not granted):
        raise refused(detail)
    if status >= 400:
        raise ProtocolError(detail)


def code(response: requests.Response) -> tuple[str, object]:
    """Return the authorization code and the state that came with it."""
    body = _body(response)
    return _required(credential(get(body, "code")), "code"), get(body, "state")


def tokens(response: requests.Response) -> Tokens:
    body = _body(response)
    if not isinstance(body, dict):
        bare = body if isinstance(body, str) else response.content.decode("latin-1").strip()
        if response.status_code < 300 and _claims(bare) is not None:
            body = {"access_token": bare}
    access = _required(credential(get(body, "access_token")), "access token")
    expiry = _number(get(_claims(access), "exp")) or 0
    offers = (_number(get(body, "expires")), _number(get(body, "expires_in")), expiry - time.time())
    lifetime = next((n for n in offers if n and 1 <= n <= MAX_LIFETIME), DEFAULT_LIFETIME)
    return Tokens(access, credential(get(body, "refresh_token")), int(lifetime))


def cookies(response: requests.Response) -> dict[str, str]:
    pairs = ((cookie.name, cookie.value or "") for cookie in response.cookies)
    return {name: value for name, value in pairs if re.fullmatch(r"[ -:<-~]+", name + value)}


def student(response: requests.Response, slug: str) -> Identity:
    body = _body(response)
    user = get(body, "user")
    subject = _required(_id(get(user, "id")), "user id")
    if _required(_id(get(body, "userType", "id")), "user type") != 1:
        raise WrongRole
    return Identity(
        slug,
        "student",
        str(subject),
        org_id=_org_id(get(body, "organization", "id")),
        username=text(get(user, "userName")),
        first_name=text(get(user, "firstName")),
        last_name=text(get(user, "lastName")),
        email=text(get(user, "email")),
    )


def guardian(response: requests.Response, slug: str) -> Identity:
    """A child who attends two schools is listed once for each."""
    body = _body(response)
    return Identity(
        slug,
        "guardian",
        str(_required(_id(get(body, "userId")), "user id")),
        first_name=text(get(body, "firstName")),
        last_name=text(get(body, "lastName")),
        children=tuple(
            Child(
                student_id=_required(_id(get(child, "studentId")), "student id"),
                org_id=_required(_org_id(get(school, "orgId")), "org id"),
                first_name=text(get(child, "firstName")),
                last_name=text(get(child, "lastName")),
                school_name=text(get(school, "name")),
                class_name=text(get(school, "className")),
            )
            for child in _items(get(body, "children"))
            for school in _items(get(child, "schools"))
        ),
    )


def listings(response: requests.Response) -> list[Listing]:
    found = []
    for item in _items(_body(response)):
        name, org_id = text(get(item, "name")), _org_id(get(item, "orgId"))
        tenant = schools.parse_url(text(get(item, "evaUrl")))
        if name and tenant and org_id is not None:
            found.append(Listing(name, schools.School(tenant.slug, org_id)))
    return _required(found or None, "schools")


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


def _body(response: requests.Response) -> Any:
    return decode(response.content) if 200 <= response.status_code < 300 else None


def _required(value: T | None, name: str) -> T:
    if value is None or value == "":
        raise ProtocolError(f"The reply has no usable {name}.")
    return value


def _items(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def _id(value: object) -> int | None:
    digits = isinstance(value, int | str) and re.fullmatch(r"[0-9]{1,18}", str(value))
    return int(digits[0]) if digits else None


def _org_id(value: object) -> int | None:
    number = _id(value)
    return number if number is not None and number < 10**9 else None


def _number(value: object) -> int | None:
    return _id(str(value).partition(".")[0])


def _claims(token: str) -> dict[str, Any] | None:
    """Return a JWT's claims, unverified: they only ever tell when to refresh."""
    match = _JWT.fullmatch(token)
    if not match or len(match[1]) % 4 == 1:
        return None
    claims = decode(base64.urlsafe_b64decode(match[1] + "=="))
    return claims if isinstance(claims, dict) else None
