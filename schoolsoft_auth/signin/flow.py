"""The sign-in calls to SchoolSoft: password to code, code to tokens, and tokens to identity."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Self

from django.http import HttpRequest
from django.utils.translation import gettext as _

from ..accounts import profile
from ..authv2.replies import Identity
from ..authv2.server import SchoolSoftServer, try_dialects
from ..circuit_breaker import CircuitBreaker
from ..conf import conf
from ..exceptions import (
    InvalidCredentials,
    NotAllowed,
    ProtocolError,
    RouteMissing,
    SchoolNotAllowed,
    SchoolSoftError,
    SignInExpired,
    TokenRejected,
    Unavailable,
    WrongRole,
    wrong_role_error,
)
from ..http.parsing import Tokens, clean_credential
from ..http.pkce import PKCE
from ..logs import log_failure
from ..models import USERNAME_PREFIX, Role, SchoolSoftAccount, server_for
from ..schools import School, strip_typed
from ..storage import cache
from . import throttle

MAX_USERNAME = 254
MAX_PASSWORD = 1024


@dataclass(frozen=True)
class Attempt:
    """A sign-in in progress. authorize() fills in `username` and `dialect` (the request format)."""

    school: School
    role: str = "student"
    # The OAuth state and the PKCE verifier. Keep the name `proof`, because sites' code uses it.
    proof: PKCE = field(default_factory=PKCE)
    dialect: str = ""
    username: str = field(default="", repr=False)
    # The user who is already signed in to the site, if any. A user with a second factor cannot log
    # in with SchoolSoft, but once signed in they may repeat the sign-in to get new tokens.
    signed_in_user: Any = field(default=None, repr=False, compare=False)

    @property
    def server(self) -> SchoolSoftServer:
        """SchoolSoft's endpoints for this attempt's school and role."""
        return dataclasses.replace(server_for(self.school, self.role), username=self.username)

    # This is an alias for `server`. Sites' view subclasses call `attempt.steps.page_url()`.
    steps = server

    def to_json(self) -> list[Any]:
        """Return the values to keep in the session until the callback arrives."""
        return [self.school.slug, self.school.org_id, self.role, self.dialect, self.username]

    @classmethod
    def from_json(cls, values: list[Any], pkce: PKCE, signed_in_user: Any = None) -> Self:
        """Return an attempt rebuilt from `values`, the list that to_json() returned."""
        slug, org_id, role, dialect, username = values
        return cls(School(slug, org_id), role, pkce, dialect, username, signed_in_user)


@dataclass(frozen=True)
class SignInResult:
    """Who SchoolSoft says has signed in, and the credentials that it issued to them."""

    identity: Identity
    dialect: str
    tokens: Tokens
    cookies: dict[str, str] = field(repr=False)


def require_allowed(attempt: Attempt, method: str) -> None:
    """Raise NotAllowed unless the settings allow this login method, role and school."""
    if method not in conf.LOGIN_METHODS:
        raise NotAllowed(_("That way of signing in is not offered on this site."))
    if attempt.role not in conf.ROLES:
        raise wrong_role_error(conf.ROLES)
    if method == "password" and attempt.role != Role.STUDENT:
        raise WrongRole(_("Guardians sign in on SchoolSoft's own page, not with a password here."))
    if conf.SCHOOLS.resolve(attempt.school) is None:
        raise SchoolNotAllowed


def authorize(
    request: HttpRequest | None, attempt: Attempt, username: str, password: str
) -> tuple[Attempt, str]:
    """Send the password to SchoolSoft. Return the updated attempt and an authorization code.

    Raise InvalidCredentials if the password is refused, Throttled after too many refusals,
    NotAllowed if the settings forbid the attempt, and Unavailable or ProtocolError for a fault.
    """
    require_allowed(attempt, "password")
    if not credentials_look_valid(username, password):
        raise InvalidCredentials("The username or password is empty, too long or not text.")
    username = normalize_username(username)
    server = attempt.server
    attempt = dataclasses.replace(attempt, username=username)

    def send_password(dialect: str) -> str:
        return server.using(dialect).authorize(username, password, attempt.proof, conf.REDIRECT_URI)

    with throttle.limit_failures(request, server.root_url, username), _sign_in_step(attempt):
        dialect, code = try_dialects(dialects_for(attempt.school), send_password)
    return dataclasses.replace(attempt, dialect=dialect), code


def exchange_code(attempt: Attempt, code: str) -> SignInResult:
    """Exchange an authorization code for tokens, ask SchoolSoft whose they are, and return both.

    Raise SignInExpired if the code is refused, NotAllowed if the person has another role, and
    Unavailable or ProtocolError for a fault.
    """
    require_allowed(attempt, "password" if attempt.username else "browser")
    if not clean_credential(code):
        raise SignInExpired("The callback has no usable code.")
    server = attempt.server
    with _sign_in_step(attempt):
        dialect, tokens = try_dialects(
            [attempt.dialect] if attempt.dialect else dialects_for(attempt.school),
            lambda dialect: server.using(dialect).exchange_code(code, attempt.proof),
        )
    cookies = {}
    if attempt.role == Role.STUDENT:
        cookies = _fetch_student_cookies(attempt, dialect, tokens)
    with _sign_in_step(attempt):
        if attempt.role == Role.STUDENT:
            identity = _identify_student(attempt, cookies)
        else:
            identity = server.identify_guardian(tokens.access_token)
        profile.require_known_school(identity)
    cache.shared().set(_dialect_key(attempt.school), dialect, 86400)
    return SignInResult(identity, dialect, tokens, cookies)


def normalize_username(username: str) -> str:
    """Return the username as it is sent to SchoolSoft: stripped, and in Unicode form NFC."""
    return unicodedata.normalize("NFC", strip_typed(username))


def credentials_look_valid(username: str, password: str) -> bool:
    """Return False if the username or password is empty, too long or has invalid characters."""
    return (
        len(username.strip().casefold()) <= MAX_USERNAME
        and bool(strip_typed(username))
        and 0 < len(password) <= MAX_PASSWORD
        and not re.search(r"[\x00-\x1f\ud800-\udfff]", username.strip())
        and not re.search(r"[\ud800-\udfff]", password)
    )


def dialects_for(school: School) -> list[str]:
    """Return the request formats to try at this school, starting with the one that last worked."""
    if conf.DIALECT != "auto":
        return [conf.DIALECT]
    if cache.shared().get(_dialect_key(school)) == "json":
        return ["json", "query"]
    return ["query", "json"]


@contextmanager
def _sign_in_step(attempt: Attempt) -> Iterator[None]:
    """Run the block through the circuit breaker, and log the error if SchoolSoft fails."""
    try:
        with CircuitBreaker(attempt.server.root_url).guard(username=attempt.username.casefold()):
            yield
    except WrongRole as error:
        error.message = wrong_role_error(conf.ROLES).message
        raise
    except (ProtocolError, Unavailable) as error:
        # Log the cause for the site's owner, because the user is only told to try again.
        log_failure(error, f"A sign-in at {attempt.school} failed")
        raise


def _dialect_key(school: School) -> str:
    return cache.make_key("dialect", conf.BASE_URL, school.slug)


def _fetch_student_cookies(attempt: Attempt, dialect: str, tokens: Tokens) -> dict[str, str]:
    """Return a student's session cookies. Raise WrongRole if the tokens are a guardian's."""
    try:
        with _sign_in_step(attempt):
            return attempt.server.using(dialect).fetch_cookies(tokens.access_token)
    except TokenRejected:
        # SchoolSoft gives no reason for the refusal. After a browser sign-in, a likely one is that
        # a guardian chose the student role, so check for that and give a helpful message.
        if attempt.username or not _belongs_to_guardian(attempt, tokens):
            raise
    if Role.GUARDIAN in conf.ROLES:
        raise WrongRole(
            _("That is not a student's account. If you are a guardian, choose Guardian.")
        )
    raise WrongRole(_("That is a guardian's account, and only students can use this site."))


def _belongs_to_guardian(attempt: Attempt, tokens: Tokens) -> bool:
    with suppress(SchoolSoftError), _sign_in_step(attempt):
        return bool(attempt.server.identify_guardian(tokens.access_token))
    return False


def _identify_student(attempt: Attempt, cookies: dict[str, str]) -> Identity:
    """Return the student's identity, from SchoolSoft's identity endpoint.

    If that endpoint is missing and the dialect is "json", identify the student by their username.
    Raise ProtocolError if a username is not enough to identify them.
    """
    slug = attempt.school.slug
    try:
        return attempt.server.identify_student(cookies)
    except RouteMissing:
        if attempt.dialect != "json":
            raise
    # SchoolSoft has confirmed only the username, so the student's school and user id are unknown.
    # Refuse the sign-in if SCHOOLSOFT_SCHOOLS allows only certain schools in this municipality, or
    # if existing accounts there are identified by user id.
    if School(slug) not in conf.SCHOOLS:
        raise ProtocolError("SchoolSoft has no identity route, so the org id cannot be proved.")
    accounts = SchoolSoftAccount.rows().filter(school=slug)
    if accounts.exclude(subject__startswith=USERNAME_PREFIX).exists():
        raise ProtocolError("SchoolSoft has given ids for this school before, and now gives none.")
    subject = USERNAME_PREFIX + attempt.username.casefold()
    return Identity(slug, "student", subject, username=attempt.username)
