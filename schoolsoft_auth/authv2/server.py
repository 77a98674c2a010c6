"""The HTTP calls of SchoolSoft's AuthV2 protocol. Each method is one step."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Self, TypeVar

from ..exceptions import (
    InvalidCredentials,
    OverrideFailed,
    ProtocolError,
    RouteMissing,
    SignInExpired,
    TokenRejected,
    Unavailable,
    UnclearReply,
    UnknownUser,
)
from ..http import parsing, transport
from ..http.parsing import Tokens
from ..http.pkce import PKCE
from ..protocol import AuthV2, StepRequest
from ..schools import School
from . import overrides, replies
from .dialects import (
    DIALECTS,
    PATH_ROLES,
    TOKEN_PATH,
    as_text,
    bearer_header,
    cookie_header,
    with_query,
)
from .replies import Child, Identity, ListedSchool
from .steps import Step

T = TypeVar("T")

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
    protocol: AuthV2 = dataclasses.field(default_factory=AuthV2)
    # During a sign-in, the username that was typed. A reply that repeats it is not quoted.
    username: str = dataclasses.field(default="", repr=False)

    # No revocation endpoint is known. The official app signs out locally.
    can_revoke = False

    @property
    def root_url(self) -> str:
        """The school's base URL. Its users' credentials may be sent only to URLs under it."""
        return f"{self.base_url}/{self.school.slug}/"

    @property
    def headers(self) -> Mapping[str, str]:
        """The site's extra headers for every call to SchoolSoft."""
        return self.protocol.headers

    @property
    def client_id(self) -> str:
        """The OAuth client id for this role."""
        return self.protocol.client_ids.get(self.role) or AuthV2.client_ids[self.role]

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
        secrets = pkce.state, fields["code_challenge"]
        with self._send("password", request, secrets, typed=(username, password)) as step:
            replies.raise_for_status(step.response, InvalidCredentials, UnknownUser)
            code, state = replies.parse_code(step.response)
            if not pkce.state_matches(state):
                raise ProtocolError("The reply's state is not the one that was sent.")
        return code

    def exchange_code(self, code: str, pkce: PKCE) -> Tokens:
        """Return the tokens for an authorization code. Raise SignInExpired if it is refused."""
        fields = {"clientId": self.client_id, "grantType": "code", "code": code}
        fields[DIALECTS[self.dialect].verifier_field] = pkce.verifier
        request = StepRequest("POST", TOKEN_PATH, fields)
        with self._send("token", request, [code, pkce.verifier]) as step:
            replies.raise_for_status(step.response, SignInExpired)
            tokens = parsing.parse_tokens(step.response)
        # The json dialect is documented without refresh tokens.
        if self.dialect == "query" or tokens.refresh_token:
            step.warn_if_missing("refresh_token")
        return tokens

    def refresh(self, refresh_token: str, scopes: Sequence[str] = ()) -> Tokens:
        """Exchange a refresh token, which works only once, for new tokens. `scopes` is ignored.

        Raise ReauthenticationRequired if the token is refused, and Doubt if the reply does not show
        whether the token is still valid.
        """
        fields = {"clientId": self.client_id, "grantType": "refresh_token"}
        request = StepRequest("POST", TOKEN_PATH, fields | {"refreshToken": refresh_token})
        try:
            step = self._send("refresh", request, [refresh_token])
        except OverrideFailed:
            raise  # Nothing was sent, so there is no doubt about the token.
        except ProtocolError as error:
            raise UnclearReply(str(error)) from None
        with step:
            tokens = replies.parse_refresh(step.response, self.protocol.dead_token_messages)
        step.warn_if_missing("refresh_token")
        return tokens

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
        with self._send("cookies", request, [token]) as step:
            replies.raise_for_status(step.response, TokenRejected)
            cookies = replies.parse_session(step, request.headers.get("redirecturl"))
            if replies.leads_to_login(step.response) and self._refuses_cookies(cookies, step):
                raise TokenRejected("That is a login page, and its cookies do not work.")
        return cookies

    def identify_student(self, cookies: dict[str, str]) -> Identity:
        """Return the cookies' owner. Raise WrongRole if that person is not a student."""
        with self._ask_for_session(cookies) as step:
            replies.raise_for_status(step.response)
            identity = replies.parse_student(step.response, self.school.slug)
        step.warn_if_missing("organization.id", "user.firstName", "user.lastName")
        return identity

    def identify_guardian(self, token: str) -> Identity:
        """Return the access token's owner. Raise WrongRole if that person is not a guardian."""
        request = StepRequest("GET", "eva/api/v1/parent", headers=bearer_header(token))
        with self._send("identity", request, [token]) as step:
            replies.raise_if_not_guardian(step.response)
            replies.raise_for_status(step.response)
            identity = replies.parse_guardian(step.response, self.school.slug)
        step.warn_if_missing("firstName", "lastName")
        if identity.incomplete_ids:
            step.warn("A child has no studentId, or no school with an orgId.")
        return identity

    def login_methods(self) -> object:
        """Return the school's login methods as decoded JSON, whose structure is unknown."""
        fields = {"client_id": self.client_id, "usertype": PATH_ROLES[self.role]}
        with self._send("methods", StepRequest("GET", "rest-api/login/methods/", fields)) as step:
            replies.raise_for_status(step.response, unknown_user=ProtocolError)
            return parsing.decode_json(step.response.content)

    def list_schools(self) -> list[ListedSchool]:
        """Return every school that SchoolSoft serves.

        `self.school` must be INTERNAL, the placeholder school whose URL serves this list.
        """
        request = StepRequest("GET", "rest-api/login/schoollist")
        with self._send("school list", request, limit=transport.DATA_LIMIT) as step:
            replies.raise_for_status(step.response, unknown_user=ProtocolError)
            return replies.parse_school_list(step.response)

    def _ask_for_session(self, cookies: dict[str, str]) -> Step:
        request = StepRequest("GET", "rest-api/session", headers=cookie_header(cookies))
        return self._send("identity", request, cookies.values())

    def _refuses_cookies(self, cookies: dict[str, str], exchange: Step) -> bool:
        """Return whether SchoolSoft clearly refuses the cookies that `exchange` has just set.

        The two calls share one time-out, because the caller holds a lock that is only that long.
        """
        time_left = self.timeout - exchange.response.elapsed.total_seconds()
        try:
            step = dataclasses.replace(self, timeout=time_left)._ask_for_session(cookies)
        except (Unavailable, ProtocolError):
            return False
        return replies.asks_to_sign_in(step.response)

    def _authorization_fields(self, pkce: PKCE, redirect_uri: str) -> dict[str, str]:
        return {"client_id": self.client_id, "redirect_uri": redirect_uri, **pkce.parameters}

    def _send(
        self,
        name: str,
        original: StepRequest,
        secrets: Collection[str] = (),
        typed: Sequence[str] = (),
        limit: int = transport.STEP_LIMIT,
    ) -> Step:
        """Send a step's request with the site's changes, and return the answered step.

        `secrets` are the credentials in the request, and `typed` the username and the password.
        """
        request = overrides.edited_request(self.protocol, name, original, [*secrets, *typed])
        url = self.root_url + request.path
        if self.dialect == "json" and request.method != "GET":
            body = {key: value for key, value in request.fields.items() if value is not None}
            prepared = transport.prepare(request.method, url, json=body or None)
        else:
            prepared = transport.prepare(request.method, with_query(url, request.fields))
        headers = as_text(request.headers)
        response = transport.send(prepared, timeout=self.timeout, credentials=headers, limit=limit)
        overrides.edit_response(self.protocol, name, response)
        # Whatever the site has added to the request may be a key, so treat it as a secret too.
        added = _values_in(request) - _values_in(original)
        return Step(name, response, [*secrets, *added], [*typed, self.username])


def _values_in(request: StepRequest) -> set[str]:
    return {*as_text(request.fields).values(), *as_text(request.headers).values()}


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
