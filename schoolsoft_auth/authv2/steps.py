"""The steps of AuthV2, one call each."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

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
from ..schools import School
from ..wire import parsing, transport
from ..wire.parsing import Tokens
from ..wire.pkce import Proof
from . import replies
from .dialects import CLIENT_IDS, DIALECTS, PATH_ROLES, Call, bearer, cookie_header, with_query
from .replies import Child, Identity, Listing

T = TypeVar("T")
logger = logging.getLogger("schoolsoft_auth")


@dataclass(frozen=True)
class Service:
    """A SchoolSoft installation. `observe` is handed each reply, for diagnosis."""

    base_url: str
    timeout: float
    observe: Callable[[requests.Response], None] = lambda response: None

    def call(
        self, step: str, slug: str, call: Call, limit: int = transport.STEP_LIMIT
    ) -> requests.Response:
        request = transport.prepare(
            call.method, f"{self.base_url}/{slug}/{call.path}", json=call.json
        )
        start = time.monotonic()
        response = transport.send(
            request, timeout=self.timeout, credentials=call.headers, limit=limit
        )
        seconds = time.monotonic() - start
        logger.debug("The %s step at %s: %d in %.3f s.", step, slug, response.status_code, seconds)
        self.observe(response)
        return response

    def list_schools(self) -> list[Listing]:
        call = Call("GET", "rest-api/login/schoollist")
        response = self.call("school list", "internal", call, transport.DATA_LIMIT)
        replies.judge(response, "school list", unknown_user=ProtocolError)
        return replies.listings(response)


@dataclass(frozen=True)
class Steps:
    """The steps for one role at one school."""

    service: Service
    school: School
    role: str = "student"

    @property
    def root(self) -> str:
        return f"{self.service.base_url}/{self.school.slug}/"

    def page_url(self, proof: Proof, redirect_uri: str) -> str:
        """Return the address of SchoolSoft's own sign-in page, whose query follows the `#`."""
        fields = {"response_type": "code", "orgid": self.school.org_id}
        page = f"{self.root}react/#/login/{PATH_ROLES[self.role]}"
        return with_query(page, self._authorization(proof, redirect_uri) | fields)

    def authorize(
        self, dialect: str, username: str, password: str, proof: Proof, redirect_uri: str
    ) -> str:
        """Trade a student's password for a one-use code."""
        fields = {"username": username, "password": password}
        fields |= self._authorization(proof, redirect_uri)
        response = self._call("password", DIALECTS[dialect].password(self.school, fields))
        replies.judge(response, "password", InvalidCredentials, UnknownUser)
        code, state = replies.code(response)
        if not proof.matches(state):
            raise ProtocolError("The reply's state is not the one that was sent.")
        return code

    def exchange(self, dialect: str, code: str, proof: Proof) -> Tokens:
        fields = {
            "grantType": "code",
            "code": code,
            DIALECTS[dialect].verifier_field: proof.verifier,
        }
        response = self._token("token", dialect, fields)
        replies.judge(response, "token", SignInExpired)
        return parsing.tokens(response)

    def refresh(self, dialect: str, refresh_token: str) -> Tokens:
        fields = {"grantType": "refresh_token", "refreshToken": refresh_token}
        try:
            response = self._token("refresh", dialect, fields)
        except ProtocolError as error:
            raise UnclearReply(str(error)) from None
        return replies.refreshed(response)

    def open_session(
        self, dialect: str, token: str, subject: str = "", child: Child | None = None
    ) -> dict[str, str]:
        """Trade an access token for cookies. A guardian's are bound to one child."""
        focus: dict[str, object] = {"orgId": self.school.org_id}
        if child:
            focus = {"orgId": child.org_id, "userId": subject, "childInFocus": child.student_id}
        call = DIALECTS[dialect].cookies(self.root, self.role, token, focus)
        response = self._call("cookies", call)
        replies.judge(response, "cookies", TokenRejected)
        cookies = replies.cookies(response)
        # Failure is a 303 too, so only the cookies tell.
        if not cookies.get("JSESSIONID"):
            error = TokenRejected if response.is_redirect else ProtocolError
            raise error(f"SchoolSoft answered {response.status_code} with no session cookie.")
        return cookies

    def identify_student(self, cookies: dict[str, str]) -> Identity:
        call = Call("GET", "rest-api/session", headers=cookie_header(cookies))
        response = self._call("identity", call)
        replies.judge(response, "identity")
        return replies.student(response, self.school.slug)

    def identify_guardian(self, token: str) -> Identity:
        response = self._call("identity", Call("GET", "eva/api/v1/parent", headers=bearer(token)))
        # The token is seconds old, so a refusal is of its role.
        if response.status_code in (401, 403) and b"<" not in response.content.lstrip()[:1]:
            raise WrongRole
        replies.judge(response, "identity")
        return replies.guardian(response, self.school.slug)

    def login_methods(self) -> object:
        """Return the JSON that lists the school's login methods. Nobody has recorded its shape."""
        fields = {"client_id": CLIENT_IDS[self.role], "usertype": PATH_ROLES[self.role]}
        response = self._call("methods", Call("GET", with_query("rest-api/login/methods/", fields)))
        replies.judge(response, "methods", unknown_user=ProtocolError)
        return parsing.decode(response.content)

    def _authorization(self, proof: Proof, redirect_uri: str) -> dict[str, str]:
        return {
            "client_id": CLIENT_IDS[self.role],
            "redirect_uri": redirect_uri,
            **proof.parameters,
        }

    def _token(self, step: str, dialect: str, fields: dict[str, str]) -> requests.Response:
        return self._call(
            step, DIALECTS[dialect].token({"clientId": CLIENT_IDS[self.role], **fields})
        )

    def _call(self, step: str, call: Call) -> requests.Response:
        return self.service.call(step, self.school.slug, call)


def negotiate(dialects: Sequence[str], step: Callable[[str], T]) -> tuple[str, T]:
    """Run `step` in the first dialect whose route exists. A refusal is never sent again."""
    for dialect in dialects[:-1]:
        try:
            return dialect, step(dialect)
        except RouteMissing:
            continue
    return dialects[-1], step(dialects[-1])
