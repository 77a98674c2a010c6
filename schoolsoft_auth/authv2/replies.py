"""Interpret SchoolSoft's replies. A malformed reply raises one of the app's own exceptions.

An exception's text gives only the conclusion. The server class adds a description of the reply.
"""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import requests

from .. import schools
from ..exceptions import (
    ClientRefused,
    InvalidCredentials,
    ProtocolError,
    ReauthenticationRequired,
    RouteMissing,
    RouteNotImplemented,
    SchoolSoftError,
    TokenRejected,
    UnclearRefusal,
    UnclearReply,
    UnexplainedRefusal,
    UnknownCookies,
    WrongRole,
)
from ..http.explaining import MAX_READ, Explanation, one_line
from ..http.parsing import (
    Tokens,
    clean_credential,
    clean_text,
    decode_json,
    find_refresh_token,
    lookup,
    parse_int,
    parse_tokens,
    required,
    success_body,
)
from ..http.transport import is_outage, outage_error
from ..redaction import Secret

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
    refused: type[SchoolSoftError] = ProtocolError,
    unknown_user: type[SchoolSoftError] = WrongRole,
) -> None:
    """Raise the matching exception if SchoolSoft's response is an error.

    `refused` is the class to raise if SchoolSoft refuses the request, and `unknown_user` is the
    class to raise if it cannot find the user.
    """
    status = response.status_code
    body = decode_json(response.content)
    message = _user_message(body)
    if status == 501 and not message:
        raise RouteNotImplemented
    if status == 405 or (status == 404 and not message):
        raise RouteMissing("There is no such route.")
    if is_outage(response):
        raise outage_error(response, "")
    if NO_CLIENT in message:
        raise ClientRefused("It refuses this client id or return address.")
    if NO_USER in message:
        raise unknown_user()
    granted = lookup(body, "code") or lookup(body, "access_token")
    if _looks_refused(response, body) or (message and not granted):
        if refused is InvalidCredentials and not message:
            refused = UnexplainedRefusal
        error = refused()
        # A wrong password and a used code are one person's mistakes. Any other refusal suggests
        # that SchoolSoft has changed. The words for a wrong password are unknown, so any will do.
        is_a_mistake = NO_SESSION in message or refused is InvalidCredentials
        if not is_a_mistake:
            error.log_level = logging.WARNING
        raise error
    if status >= 400:
        raise ProtocolError


def raise_if_not_guardian(response: requests.Response) -> None:
    """Raise WrongRole if the guardians' identity endpoint has refused a token that is valid."""
    is_html = response.content.lstrip().startswith(b"<")  # That probably comes from a proxy.
    if response.status_code in (401, 403) and not is_html:
        error = WrongRole()
        if NO_USER not in _user_message(decode_json(response.content)):
            error.log_level = logging.WARNING
        raise error


def parse_refresh(response: requests.Response, dead_token_messages: Iterable[str] = ()) -> Tokens:
    """Return the tokens from the response to a refresh.

    Raise ReauthenticationRequired if the token is refused in observed words, or in one of
    `dead_token_messages`; the caller then erases the tokens. Raise ClientRefused if the client id
    is refused, and Unavailable for an outage. For any other failure raise UnclearRefusal or
    UnclearReply, which mean that the refresh token may still be valid.
    """
    if is_outage(response):
        raise outage_error(response, "")
    with suppress(ProtocolError):
        return parse_tokens(response)
    body = decode_json(response.content)
    message = _user_message(body)
    if NO_CLIENT in message:
        raise ClientRefused("It refuses this client id.")
    listed = [one_line(words).casefold() for words in dead_token_messages]
    if any(words in message for words in (NO_USER, NO_SESSION, *listed)):
        raise ReauthenticationRequired
    advice = "The tokens are kept for a week."
    if message:
        advice += (
            " If these words mean that a token is dead, list them in `dead_token_messages`;"
            " see SCHOOLSOFT_PROTOCOL."
        )
    if _looks_refused(response, body) or (message and response.status_code == 404):
        raise UnclearRefusal(advice)
    new_token = find_refresh_token(success_body(response))
    if response.status_code in (404, 405):
        advice = f"There is no such route. {advice}"
    elif response.status_code < 300:
        advice = f"The reply has no usable access token. {advice}"
        if body and not (new_token or message):
            advice += " But this refresh token is probably spent, because the reply is a success."
    raise UnclearReply(advice).with_refresh_token(new_token)


def _user_message(body: object) -> str:
    return one_line(clean_text(lookup(body, "userMessage"))[:MAX_READ]).casefold()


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


def asks_to_sign_in(response: requests.Response) -> bool:
    """Return whether the response is a 401, a login page, or a redirect to a login page."""
    has_password_field = re.search(rb"""(?i)\stype=["']?password""", response.content)
    return response.status_code == 401 or leads_to_login(response) or bool(has_password_field)


def parse_session(step: Explanation, landing: str | None) -> dict[str, str]:
    """Return the session cookies from the cookie step. Raise TokenRejected if it was refused.

    SchoolSoft redirects whether the step worked or not. A refusal can even set a JSESSIONID, for a
    session in which nobody is signed in. `landing` is the address that the request asked for.

    Nobody has recorded where a success redirects, so a login page is a refusal only without `hash`.
    """
    response = step.response
    cookies = parse_cookies(response)
    if not cookies.get("JSESSIONID"):
        others = ", ".join(step.mask(name) for name in cookies if name != "JSESSIONID")
        cause = (
            f"It set no session cookie, only {others}." if others else "It set no session cookie."
        )
        if not response.is_redirect:
            raise ProtocolError(cause)
        raise UnknownCookies(cause) if others else TokenRejected(cause)
    location = response.headers.get("Location", "")
    if re.search(r"[?&]error=", location) or (leads_to_login(response) and not cookies.get("hash")):
        raise TokenRejected("That is an error or a login page.")
    if response.is_redirect and location != landing and len(cookies) == 1:
        raise TokenRejected("That is another page than was asked for, with only JSESSIONID set.")
    return cookies


def parse_student(response: requests.Response, slug: str) -> Identity:
    """Return the student in an identity response.

    Raise WrongRole if the person is not a student, and ProtocolError if an id is missing.
    """
    body = success_body(response)
    user = lookup(body, "user")
    subject = required(parse_int(lookup(user, "id")), "user id")
    user_type = required(parse_int(lookup(body, "userType", "id")), "user type")
    if user_type != 1:
        raise WrongRole().because(f"The user type is {user_type}, and a student's is 1.")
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
        name = clean_text(lookup(item, "name"))
        org_id = _org_id(lookup(item, "orgId"))
        tenant = schools.parse_url(clean_text(lookup(item, "evaUrl")))
        if name and tenant and org_id is not None:
            found.append(ListedSchool(name, schools.School(tenant.slug, org_id)))
    return required(found or None, "schools")


def _as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def _org_id(value: object) -> int | None:
    number = parse_int(value)
    return number if number is not None and number < 10**9 else None
