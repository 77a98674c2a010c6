"""From a reply to a verdict or a value. Any input gives one of those or one of our exceptions."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import requests

from .. import schools
from ..exceptions import (
    ClientRefused,
    ProtocolError,
    ReauthenticationRequired,
    RouteMissing,
    RouteNotImplemented,
    SchoolSoftError,
    Unavailable,
    UnclearRefusal,
    UnclearReply,
    WrongRole,
)
from ..secrecy import Secret
from ..wire.parsing import (
    Tokens,
    credential,
    decode,
    get,
    integer,
    required,
    success_body,
    text,
    tokens,
)
from ..wire.transport import is_outage

# What others have seen in `userMessage`.
NO_CLIENT = "ingen klient"
NO_USER = "kunde inte hitta användaren"
NO_SESSION = "ingen aktiv inloggnings-session"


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
    school_name: str = ""


@dataclass(frozen=True)
class Listing:
    name: str
    school: schools.School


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
    if NO_CLIENT in message:
        raise ClientRefused(f"{detail} It refuses this client id or return address.")
    if NO_USER in message:
        raise WrongRole() if unknown_user is WrongRole else unknown_user(detail)
    granted = get(body, "code") or get(body, "access_token")
    if _looks_refused(response, body) or (message and not granted):
        raise refused(detail)
    if status >= 400:
        raise ProtocolError(detail)


def refreshed(response: requests.Response) -> Tokens:
    """Only SchoolSoft's own word is a refusal here, because a refusal erases the tokens."""
    status, body = response.status_code, decode(response.content)
    message = text(get(body, "userMessage")).casefold()
    detail = f"SchoolSoft answered {status} at the refresh step."
    if is_outage(response):
        raise Unavailable(detail)
    with suppress(ProtocolError):
        return tokens(response)
    if NO_CLIENT in message:
        raise ClientRefused(f"{detail} It refuses this client id.")
    if (message and status in (400, 401, 404)) or NO_USER in message or NO_SESSION in message:
        raise ReauthenticationRequired(detail)
    raise UnclearRefusal(detail) if _looks_refused(response, body) else UnclearReply(detail)


def _looks_refused(response: requests.Response, body: object) -> bool:
    return response.status_code in (400, 401) and (body is not None or not response.content.strip())


def code(response: requests.Response) -> tuple[str, object]:
    """Return the authorization code and the state that came with it."""
    body = success_body(response)
    return Secret(required(credential(get(body, "code")), "code")), get(body, "state")


def cookies(response: requests.Response) -> dict[str, str]:
    pairs = ((cookie.name, cookie.value or "") for cookie in response.cookies)
    return {name: value for name, value in pairs if re.fullmatch(r"[ -:<-~]+", name + value)}


def student(response: requests.Response, slug: str) -> Identity:
    body = success_body(response)
    user = get(body, "user")
    subject = required(integer(get(user, "id")), "user id")
    if required(integer(get(body, "userType", "id")), "user type") != 1:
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
        school_name=text(get(body, "organization", "name")),
    )


def guardian(response: requests.Response, slug: str) -> Identity:
    """A child who attends two schools is listed once for each."""
    body = success_body(response)
    children = get(body, "children")
    # A list that is missing is not an empty one. Taken for that, it would lock a family out.
    if children != [] and not any(isinstance(get(c, "schools"), list) for c in _items(children)):
        raise ProtocolError("The reply has no list of children, or of their schools.")
    return Identity(
        slug,
        "guardian",
        str(required(integer(get(body, "userId")), "user id")),
        first_name=text(get(body, "firstName")),
        last_name=text(get(body, "lastName")),
        children=tuple(
            Child(
                student_id=required(integer(get(child, "studentId")), "student id"),
                org_id=required(_org_id(get(school, "orgId")), "org id"),
                first_name=text(get(child, "firstName")),
                last_name=text(get(child, "lastName")),
                school_name=text(get(school, "name")),
                class_name=text(get(school, "className")),
            )
            for child in children
            for school in _items(get(child, "schools"))
        ),
    )


def listings(response: requests.Response) -> list[Listing]:
    found = []
    for item in _items(success_body(response)):
        name, org_id = text(get(item, "name")), _org_id(get(item, "orgId"))
        tenant = schools.parse_url(text(get(item, "evaUrl")))
        if name and tenant and org_id is not None:
            found.append(Listing(name, schools.School(tenant.slug, org_id)))
    return required(found or None, "schools")


def _items(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def _org_id(value: object) -> int | None:
    number = integer(value)
    return number if number is not None and number < 10**9 else None
