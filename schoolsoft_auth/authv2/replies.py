"""Interpret SchoolSoft's replies. A malformed reply raises one of the app's own exceptions."""

import logging
import re
from collections.abc import Iterator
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
    TokenRejected,
    Unavailable,
    UnclearRefusal,
    UnclearReply,
    WrongRole,
)
from ..http.parsing import (
    Tokens,
    clean_credential,
    clean_text,
    decode_json,
    lookup,
    parse_int,
    parse_tokens,
    refresh_token_in,
    required,
    success_body,
)
from ..http.transport import describe_reply, is_outage
from ..redaction import Secret

logger = logging.getLogger("schoolsoft_auth")

# Swedish error texts that other clients have seen in `userMessage`, in lower case. They mean
# "no client", "could not find the user" and "no active login session".
NO_CLIENT = "ingen klient"
NO_USER = "kunde inte hitta användaren"
NO_SESSION = "ingen aktiv inloggnings-session"
LOGIN_PAGE = re.compile(r"Login\.jsp|(?:#/?|/)login(?:/student|/parent)?/?$|#/login/")


@dataclass(frozen=True)
class Child:
    """One of a guardian's children, at one school."""

    student_id: int
    org_id: int
    first_name: str = field(repr=False)
    last_name: str = field(repr=False)
    school_name: str = field(repr=False)
    class_name: str = field(repr=False)


@dataclass(frozen=True)
class Identity:
    """Who SchoolSoft says a person is. Only `school`, `role` and `subject` identify them."""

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
    # The ids of a guardian's children whose records lacked a school, and which `children` may
    # therefore leave out. None stands for a record that lacked its id.
    incomplete_ids: frozenset[int | None] = field(default=frozenset(), repr=False)


@dataclass(frozen=True)
class ListedSchool:
    """One entry in SchoolSoft's list of schools."""

    name: str
    school: schools.School


def raise_for_status(
    response: requests.Response,
    step: str,
    refused: type[SchoolSoftError] = ProtocolError,
    unknown_user: type[SchoolSoftError] = WrongRole,
) -> None:
    """Raise the matching exception if SchoolSoft's response is an error.

    `refused` is the class to raise if SchoolSoft refuses the request, and `unknown_user` is the
    class to raise if it cannot find the user. `step` names the call in the error's message.
    """
    status, body = response.status_code, decode_json(response.content)
    message = clean_text(lookup(body, "userMessage")).casefold()
    detail = f"At the {step} step, {describe_reply(response)}"
    if status == 405 or (status in (404, 501) and not message):
        raise RouteNotImplemented(detail) if status == 501 else RouteMissing(detail)
    if is_outage(response):
        raise Unavailable(detail)
    if NO_CLIENT in message:
        raise ClientRefused(f"{detail} It refuses this client id or return address.")
    if NO_USER in message:
        raise WrongRole() if unknown_user is WrongRole else unknown_user(detail)
    granted = lookup(body, "code") or lookup(body, "access_token")
    if _looks_refused(response, body) or (message and not granted):
        raise refused(detail)
    if status >= 400:
        raise ProtocolError(detail)


def parse_refresh(response: requests.Response) -> Tokens:
    """Return the tokens from the response to a refresh.

    Raise ReauthenticationRequired if SchoolSoft's own error message refuses the refresh token; the
    caller then erases the tokens. Raise ClientRefused if it refuses the client id, and Unavailable
    for an outage. For any other failure raise UnclearRefusal or UnclearReply, which mean that the
    refresh token may still be valid.
    """
    status, body = response.status_code, decode_json(response.content)
    message = clean_text(lookup(body, "userMessage")).casefold()
    detail = f"At the refresh step, {describe_reply(response)}"
    if is_outage(response):
        raise Unavailable(detail)
    with suppress(ProtocolError):
        return parse_tokens(response)
    if NO_CLIENT in message:
        raise ClientRefused(f"{detail} It refuses this client id.")
    if (message and status in (400, 401, 404)) or NO_USER in message or NO_SESSION in message:
        raise ReauthenticationRequired(detail)
    if _looks_refused(response, body):
        raise UnclearRefusal(detail)
    raise UnclearReply(detail).with_refresh_token(refresh_token_in(response))


def _looks_refused(response: requests.Response, body: object) -> bool:
    return response.status_code in (400, 401) and (body is not None or not response.content.strip())


def parse_code(response: requests.Response) -> tuple[str, object]:
    """Return the authorization code and the state. Raise ProtocolError if there is no code."""
    body = success_body(response)
    return Secret(required(clean_credential(lookup(body, "code")), "code")), lookup(body, "state")


def parse_cookies(response: requests.Response) -> dict[str, str]:
    """Return the cookies that the response sets, except any that would be unsafe in a header."""
    pairs = ((cookie.name, cookie.value or "") for cookie in response.cookies)
    return {name: value for name, value in pairs if re.fullmatch(r"[ -:<-~]+", name + value)}


def leads_to_login(response: requests.Response) -> bool:
    """Return whether the response redirects to one of SchoolSoft's login pages."""
    if not response.is_redirect:
        return False
    without_query = re.sub(r"\?[^#]*", "", response.headers["Location"])
    return bool(LOGIN_PAGE.search(without_query))


def parse_session(response: requests.Response) -> dict[str, str]:
    """Return the session cookies from the cookie step. Raise TokenRejected if it was refused.

    SchoolSoft redirects whether the step worked or not. A refusal can even set a JSESSIONID, for a
    session in which nobody is signed in.
    """
    detail = describe_reply(response)
    cookies = parse_cookies(response)
    if not cookies.get("JSESSIONID"):
        error_class = TokenRejected if response.is_redirect else ProtocolError
        raise error_class(f"{detail} It set no session cookie.")
    if leads_to_login(response) or re.search(r"[?&]error=", response.headers.get("Location", "")):
        raise TokenRejected(f"{detail} It redirected to an error or a login page.")
    return cookies


def parse_student(response: requests.Response, slug: str) -> Identity:
    """Return the student in an identity response.

    Raise WrongRole if the person is not a student, and ProtocolError if an id is missing.
    """
    body = success_body(response)
    user = lookup(body, "user")
    subject = required(parse_int(lookup(user, "id")), "user id")
    if required(parse_int(lookup(body, "userType", "id")), "user type") != 1:
        raise WrongRole
    return Identity(
        slug,
        "student",
        str(subject),
        org_id=_org_id(lookup(body, "organization", "id")),
        username=clean_text(lookup(user, "userName")),
        first_name=clean_text(lookup(user, "firstName")),
        last_name=clean_text(lookup(user, "lastName")),
        email=clean_text(lookup(user, "email")),
        school_name=clean_text(lookup(body, "organization", "name")),
    )


def parse_guardian(response: requests.Response, slug: str) -> Identity:
    """Return the guardian in an identity response.

    A child who attends two schools appears in `children` once for each. An incomplete record is
    left out, so that it does not keep the guardian from their other children. Raise ProtocolError
    if the guardian's id or the list of children is missing.
    """
    body = success_body(response)
    subject = required(parse_int(lookup(body, "userId")), "user id")
    records = lookup(body, "children")
    # Do not treat a missing list as an empty one, because that would lock the guardian out.
    if not isinstance(records, list):
        raise ProtocolError("The reply has no list of children.")
    children = []
    incomplete_ids = set()
    for record in records:
        for child in _parse_child(record):
            if child:
                children.append(child)
            else:
                incomplete_ids.add(parse_int(lookup(record, "studentId")))
    if incomplete_ids:
        logger.warning("At %s, a child of guardian %s has no id or no school.", slug, subject)
    return Identity(
        slug,
        "guardian",
        str(subject),
        first_name=clean_text(lookup(body, "firstName")),
        last_name=clean_text(lookup(body, "lastName")),
        children=tuple(children),
        incomplete_ids=frozenset(incomplete_ids),
    )


def _parse_child(record: object) -> Iterator[Child | None]:
    """Yield a Child for each school in a child's record, and None for what cannot be read."""
    student_id = parse_int(lookup(record, "studentId"))
    places = lookup(record, "schools")
    if student_id is None or not isinstance(places, list):
        yield None
        return
    for place in places:
        org_id = _org_id(lookup(place, "orgId"))
        if org_id is None:
            yield None
            continue
        yield Child(
            student_id,
            org_id,
            first_name=clean_text(lookup(record, "firstName")),
            last_name=clean_text(lookup(record, "lastName")),
            school_name=clean_text(lookup(place, "name")),
            class_name=clean_text(lookup(place, "className")),
        )


def parse_school_list(response: requests.Response) -> list[ListedSchool]:
    """Return the valid entries of the school list. Raise ProtocolError if there are none."""
    found = []
    for item in _as_list(success_body(response)):
        name, org_id = clean_text(lookup(item, "name")), _org_id(lookup(item, "orgId"))
        tenant = schools.parse_url(clean_text(lookup(item, "evaUrl")))
        if name and tenant and org_id is not None:
            found.append(ListedSchool(name, schools.School(tenant.slug, org_id)))
    return required(found or None, "schools")


def _as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def _org_id(value: object) -> int | None:
    number = parse_int(value)
    return number if number is not None and number < 10**9 else None
