"""The JSON endpoints for signing in and for getting tokens."""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from .. import schools
from ..accounts import users
from ..backends import get_backend, login
from ..conf import conf
from ..exceptions import InvalidCredentials, SignInExpired, WrongRole, gettext_noop
from ..schools import School
from ..signin import compat, directory, flow, pending
from ..signin.flow import Attempt
from ..signin.policies import respect_lockouts
from .endpoint import BadRequest, Body, Endpoint, text


class Initiate(Endpoint):
    """The first half of a two-step sign-in."""

    def answer(self, request: Any, body: Body) -> Body:
        """Send the password to SchoolSoft, and return the authorization code and the state."""
        username, password, attempt = _credentials(body)
        with _explaining_role(body), respect_lockouts(request, username):
            attempt, code = flow.authorize(request, attempt, username, password)
        pending.save_pending(request, "api", attempt.proof, "", attempt=attempt.to_json())
        return {"code": code, "state": attempt.proof.state}


class Callback(Endpoint):
    """The second half of a two-step sign-in."""

    def answer(self, request: Any, body: Body) -> Body:
        """Exchange the code, log the user in, and return the access token."""
        code = text(body, "code")
        state = text(body, "state")
        named = _named_school(body)
        pkce, context = pending.pop_pending(request, "api", state)
        attempt = Attempt.from_json(context["attempt"], pkce, request.user)
        if named and named.slug != attempt.school.slug:
            raise SignInExpired("The sign-in began at another school.")
        login(request, compat.call(get_backend()[0], "finish", request, attempt, code))
        return Token().answer(request, body)


class Login(Endpoint):
    """A sign-in in one request."""

    def answer(self, request: Any, body: Body) -> Body:
        """Log the user in with their password, and return the access token and the cookies."""
        username, password, attempt = _credentials(body)
        attempt = dataclasses.replace(attempt, signed_in_user=request.user)
        with _explaining_role(body), respect_lockouts(request, username):
            user = compat.call(get_backend()[0], "sign_in", request, attempt, username, password)
            login(request, user)
        client = request.schoolsoft
        cookies = [f"{name}={value}" for name, value in client.cookies().items()]
        return {"token": client.token(), "expires_in": _time_left(request), "cookies": cookies}


class Token(Endpoint):
    """Gives the signed-in user their access token."""

    def answer(self, request: Any, body: Body) -> Body:
        """Return a valid access token and the seconds until it expires."""
        token = request.schoolsoft.token()
        return {"access_token": token, "token_type": "Bearer", "expires_in": _time_left(request)}


class Refresh(Endpoint):
    """Refreshes the signed-in user's token."""

    def answer(self, request: Any, body: Body) -> Body:
        """Refresh the tokens now, even if they are still valid, and return the new access token."""
        named = _named_school(body)
        account = request.schoolsoft.account
        if named and account and named.slug != account.school:
            raise BadRequest("This session is signed in at another school.")
        return {"access_token": request.schoolsoft.refresh(), "expires_in": _time_left(request)}


class Session(Endpoint):
    """Describes the signed-in user."""

    method = "GET"

    def answer(self, request: Any, body: Body) -> Body:
        """Return the user's id, name, school and role, and the token's expiry time."""
        request.schoolsoft.token()
        account = request.schoolsoft.account
        expiry = datetime.fromtimestamp(account.expiry_timestamp, UTC)
        return {
            "userId": account.subject,
            "name": users.full_name(request.user),
            "school": account.school,
            "role": account.role,
            "expiresAt": expiry.isoformat(timespec="seconds"),
        }


@contextmanager
def _explaining_role(body: Body) -> Iterator[None]:
    """Reword a refusal if the body has the role "guardian". The role has no other effect."""
    try:
        yield
    except (InvalidCredentials, WrongRole) as error:
        if body.get("role") == "guardian":
            error.message = gettext_noop(
                "Guardians sign in through the browser, on SchoolSoft's own page. This route is "
                "for students."
            )
        raise


def _credentials(body: Body) -> tuple[str, str, Attempt]:
    username = text(body, "username")
    password = text(body, "password")
    if not flow.credentials_look_valid(username, password):
        raise BadRequest("The username or the password is empty, too long or not text.")
    school = _named_school(body) or conf.SCHOOLS.only
    if school is None:
        raise BadRequest("'school' is required.")
    # `orgid` should be a school's number, but clients that follow the third-party AuthV2 guide (see
    # docs/protocol.md) send the school's slug instead. Ignore `orgid` in that case.
    org_id = body.get("orgid")
    if org_id not in (None, "", school.slug):
        if not re.fullmatch(r"[0-9]{1,9}", str(org_id)) or school.org_id not in (None, int(org_id)):
            raise BadRequest("'orgid' must be a number, and agree with 'school'.")
        school = School(school.slug, int(org_id))
    return username, password, Attempt(directory.choose_school(str(school)))


def _named_school(body: Body) -> School | None:
    name = text(body, "school", required=False)
    if not name:
        return None
    school = schools.parse_typed(name, conf.BASE_URL)
    if school is None:
        raise BadRequest("'school' must be a slug, or slug:orgid.")
    return school


def _time_left(request: Any) -> int:
    return max(0, int(request.schoolsoft.account.expires_in))
