"""The HTTP calls of SchoolSoft's AuthV2 protocol. Each method makes one call."""

import dataclasses
import logging
import time
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import requests

from ..exceptions import (
    InvalidCredentials,
    ProtocolError,
    RouteMissing,
    SignInExpired,
    TokenRejected,
    UnclearReply,
    UnknownUser,
    WrongRole,
)
from ..http import parsing, transport
from ..http.parsing import Tokens
from ..http.pkce import PKCE
from ..schools import School
from . import replies
from .dialects import (
    CLIENT_IDS,
    DIALECTS,
    PATH_ROLES,
    StepRequest,
    bearer_header,
    cookie_header,
    with_query,
)
from .replies import Child, Identity, ListedSchool

T = TypeVar("T")
logger = logging.getLogger("schoolsoft_auth")

# SchoolSoft serves its list of schools under this slug, as if it were a school.
INTERNAL = School("internal")


@dataclasses.dataclass(frozen=True)
class SchoolSoftServer:
    """SchoolSoft's endpoints for one school and one role.

    Every method that makes a call raises Unavailable during an outage, and ProtocolError for a
    reply that cannot be understood.
    """

    base_url: str
    timeout: float
    school: School
    role: str = "student"
    dialect: str = "query"
    # This is called with every response. The schoolsoft_doctor command uses it to report them.
    on_response: Callable[[requests.Response], None] = lambda response: None

    # No revocation endpoint is known. The official app signs out locally.
    can_revoke = False

    @property
    def root_url(self) -> str:
        """The school's base URL. Its users' credentials may be sent only to URLs under it."""
        return f"{self.base_url}/{self.school.slug}/"

    def using(self, dialect: str) -> Self:
        """Return a copy that encodes its requests in `dialect`, "query" or "json"."""
        return dataclasses.replace(self, dialect=dialect)

    def page_url(self, pkce: PKCE, redirect_uri: str) -> str:
        """Return the URL of SchoolSoft's own sign-in page. Its query string follows the `#`."""
        fields = {"response_type": "code", "orgid": self.school.org_id}
        page = f"{self.root_url}react/#/login/{PATH_ROLES[self.role]}"
        return with_query(page, self._authorization_fields(pkce, redirect_uri) | fields)

    def authorize(self, username: str, password: str, pkce: PKCE, redirect_uri: str) -> str:
        """Send a student's password, and return an authorization code.

        Raise InvalidCredentials if SchoolSoft refuses the username or the password.
        """
        fields = {"username": username, "password": password}
        fields |= self._authorization_fields(pkce, redirect_uri)
        request = DIALECTS[self.dialect].password_request(self.school, fields)
        response = self._send("password", request)
        replies.raise_for_status(response, "password", InvalidCredentials, UnknownUser)
        code, state = replies.parse_code(response)
        if not pkce.state_matches(state):
            raise ProtocolError("The reply's state is not the one that was sent.")
        return code

    def exchange_code(self, code: str, pkce: PKCE) -> Tokens:
        """Return the tokens for an authorization code. Raise SignInExpired if it is refused."""
        verifier = {DIALECTS[self.dialect].verifier_field: pkce.verifier}
        response = self._request_tokens("token", {"grantType": "code", "code": code, **verifier})
        replies.raise_for_status(response, "token", SignInExpired)
        return parsing.parse_tokens(response)

    def refresh(self, refresh_token: str, scopes: Sequence[str] = ()) -> Tokens:
        """Exchange a refresh token, which works only once, for new tokens. `scopes` is ignored.

        Raise ReauthenticationRequired if the token is refused, and Doubt if the reply does not show
        whether the token is still valid.
        """
        fields = {"grantType": "refresh_token", "refreshToken": refresh_token}
        try:
            response = self._request_tokens("refresh", fields)
        except ProtocolError as error:
            raise UnclearReply(str(error)) from None
        return replies.parse_refresh(response)

    def revoke(self, token: str, token_type: str) -> None:
        """Do nothing, because SchoolSoft has no known endpoint for revoking a token."""

    def fetch_cookies(
        self, token: str, subject: str = "", child: Child | None = None
    ) -> dict[str, str]:
        """Return session cookies for an access token. Raise TokenRejected if SchoolSoft refuses.

        A guardian's cookies are valid for one `child`, and `subject` is the guardian's user id at
        SchoolSoft.
        """
        ids: dict[str, object] = {"orgId": self.school.org_id}
        if child:
            ids = {"orgId": child.org_id, "userId": subject, "childInFocus": child.student_id}
        request = DIALECTS[self.dialect].cookie_request(self.root_url, self.role, token, ids)
        response = self._send("cookies", request)
        replies.raise_for_status(response, "cookies", TokenRejected)
        return replies.parse_session(response)

    def identify_student(self, cookies: dict[str, str]) -> Identity:
        """Return the cookies' owner. Raise WrongRole if that person is not a student."""
        request = StepRequest("GET", "rest-api/session", headers=cookie_header(cookies))
        response = self._send("identity", request)
        replies.raise_for_status(response, "identity")
        return replies.parse_student(response, self.school.slug)

    def identify_guardian(self, token: str) -> Identity:
        """Return the access token's owner. Raise WrongRole if that person is not a guardian."""
        request = StepRequest("GET", "eva/api/v1/parent", headers=bearer_header(token))
        response = self._send("identity", request)
        # The token is known to be valid, so a 401 or 403 means that its owner is not a guardian.
        # That does not apply if the body is HTML, which probably comes from a proxy.
        if response.status_code in (401, 403) and b"<" not in response.content.lstrip()[:1]:
            error = WrongRole()
            error.args = (f"{transport.describe_reply(response)} The token was not accepted.",)
            raise error
        replies.raise_for_status(response, "identity")
        return replies.parse_guardian(response, self.school.slug)

    def login_methods(self) -> object:
        """Return the school's login methods as decoded JSON, whose structure is unknown."""
        fields = {"client_id": CLIENT_IDS[self.role], "usertype": PATH_ROLES[self.role]}
        request = StepRequest("GET", with_query("rest-api/login/methods/", fields))
        response = self._send("methods", request)
        replies.raise_for_status(response, "methods", unknown_user=ProtocolError)
        return parsing.decode_json(response.content)

    def list_schools(self) -> list[ListedSchool]:
        """Return every school that SchoolSoft serves.

        `self.school` must be INTERNAL, the placeholder school whose URL serves this list.
        """
        request = StepRequest("GET", "rest-api/login/schoollist")
        response = self._send("school list", request, transport.DATA_LIMIT)
        replies.raise_for_status(response, "school list", unknown_user=ProtocolError)
        return replies.parse_school_list(response)

    def _authorization_fields(self, pkce: PKCE, redirect_uri: str) -> dict[str, str]:
        return {"client_id": CLIENT_IDS[self.role], "redirect_uri": redirect_uri, **pkce.parameters}

    def _request_tokens(self, step: str, fields: dict[str, str]) -> requests.Response:
        fields = {"clientId": CLIENT_IDS[self.role], **fields}
        return self._send(step, DIALECTS[self.dialect].token_request(fields))

    def _send(
        self, step: str, request: StepRequest, limit: int = transport.STEP_LIMIT
    ) -> requests.Response:
        url = self.root_url + request.path
        prepared = transport.prepare(request.method, url, json=request.json)
        start = time.monotonic()
        response = transport.send(
            prepared, timeout=self.timeout, credentials=request.headers, limit=limit
        )
        slug, seconds = self.school.slug, time.monotonic() - start
        logger.debug("The %s step at %s: %d in %.3f s.", step, slug, response.status_code, seconds)
        self.on_response(response)
        return response


def try_dialects(dialects: Sequence[str], step: Callable[[str], T]) -> tuple[str, T]:
    """Call `step` with each request format in turn. Return the one that worked, and the result.

    The next format is tried only if the server has no such endpoint (RouteMissing). So a refused
    password is never sent twice.
    """
    for dialect in dialects[:-1]:
        try:
            return dialect, step(dialect)
        except RouteMissing:
            continue
    return dialects[-1], step(dialects[-1])
