"""The conversation with SchoolSoft at a sign-in, from a password or a code to a proven identity."""

import dataclasses
import logging
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from django.core.cache import cache
from django.http import HttpRequest
from django.utils.translation import gettext as _

from ..authv2.replies import Identity
from ..authv2.steps import Steps, negotiate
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
)
from ..models import BY_NAME, Role, SchoolSoftAccount, steps_at, wrong_role
from ..schools import School
from ..storage import caching
from ..tokens.outages import Outage
from ..wire.parsing import Tokens, credential
from ..wire.pkce import Proof
from . import throttle

MAX_USERNAME = 254
MAX_PASSWORD = 1024
logger = logging.getLogger("schoolsoft_auth")


@dataclass(frozen=True)
class Attempt:
    """A sign-in that is under way. The password step adds `dialect` and `username`."""

    school: School
    role: str = "student"
    proof: Proof = field(default_factory=Proof)
    dialect: str = ""
    username: str = field(default="", repr=False)
    # The user who is signed in to the site already. They may renew their own link even if they
    # have a second factor.
    signed_in_user: Any = field(default=None, repr=False, compare=False)

    @property
    def steps(self) -> Steps:
        return steps_at(self.school, self.role)

    def to_json(self) -> list[Any]:
        return [self.school.slug, self.school.org_id, self.role, self.dialect, self.username]

    @classmethod
    def from_json(cls, values: list[Any], proof: Proof, signed_in_user: Any = None) -> "Attempt":
        slug, org_id, role, dialect, username = values
        return cls(School(slug, org_id), role, proof, dialect, username, signed_in_user)


@dataclass(frozen=True)
class Outcome:
    identity: Identity
    dialect: str
    tokens: Tokens
    cookies: dict[str, str] = field(repr=False)


def require_allowed(attempt: Attempt, method: str) -> None:
    if method not in conf.LOGIN_METHODS:
        raise NotAllowed(_("That way of signing in is not offered on this site."))
    if attempt.role not in conf.ROLES:
        raise wrong_role()
    if method == "password" and attempt.role != Role.STUDENT:
        raise WrongRole(_("Guardians sign in on SchoolSoft's own page, not with a password here."))
    if conf.SCHOOLS.resolve(attempt.school) is None:
        raise SchoolNotAllowed


def authorize(
    request: HttpRequest | None, attempt: Attempt, username: str, password: str
) -> tuple[Attempt, str]:
    """Trade the password for a one-use code. This is the only place that it is sent from."""
    require_allowed(attempt, "password")
    if not could_be_right(username, password):
        raise InvalidCredentials("The username or password is empty, too long or not text.")
    username = as_sent(username)
    steps, proof = attempt.steps, attempt.proof
    attempt = dataclasses.replace(attempt, username=username)
    with throttle.attempt(request, steps.root, username), _step(attempt):
        dialect, code = negotiate(
            dialects_for(attempt.school),
            lambda dialect: steps.authorize(dialect, username, password, proof, conf.REDIRECT_URI),
        )
    return dataclasses.replace(attempt, dialect=dialect), code


def complete(attempt: Attempt, code: str) -> Outcome:
    """Trade the code for tokens, and learn whose they are."""
    require_allowed(attempt, "password" if attempt.username else "browser")
    if not credential(code):
        raise SignInExpired("The callback has no usable code.")
    steps = attempt.steps
    with _step(attempt):
        dialect, tokens = negotiate(
            [attempt.dialect] if attempt.dialect else dialects_for(attempt.school),
            lambda dialect: steps.exchange(dialect, code, attempt.proof),
        )
    if attempt.role == Role.GUARDIAN:
        with _step(attempt):
            cookies, identity = {}, steps.identify_guardian(tokens.access_token)
    else:
        cookies = _open_session(attempt, dialect, tokens)
        with _step(attempt):
            identity = _identify_student(attempt, cookies)
    with caching.optional():
        cache.set(_dialect_key(attempt.school), dialect, 86400)
    return Outcome(identity, dialect, tokens, cookies)


def as_sent(username: str) -> str:
    return unicodedata.normalize("NFC", username.strip())


def could_be_right(username: str, password: str) -> bool:
    return (
        0 < len(username.strip().casefold()) <= MAX_USERNAME
        and 0 < len(password) <= MAX_PASSWORD
        and not re.search(r"[\x00-\x1f\ud800-\udfff]", username.strip())
        and not re.search(r"[\ud800-\udfff]", password)
    )


def dialects_for(school: School) -> list[str]:
    """Return the dialects to try, in order."""
    if conf.DIALECT != "auto":
        return [conf.DIALECT]
    with caching.optional():
        if cache.get(_dialect_key(school)) == "json":
            return ["json", "query"]
    return ["query", "json"]


@contextmanager
def _step(attempt: Attempt) -> Iterator[None]:
    try:
        with Outage(attempt.steps.root).watch(attempt.username.casefold()):
            yield
    except WrongRole:
        raise wrong_role() from None
    except (ProtocolError, Unavailable) as error:
        # The person is only told to try again, so the site's owner needs the cause.
        logger.warning("A sign-in at %s failed: %s", attempt.school, error)
        raise


def _dialect_key(school: School) -> str:
    return caching.key("dialect", conf.BASE_URL, school.slug)


def _open_session(attempt: Attempt, dialect: str, tokens: Tokens) -> dict[str, str]:
    try:
        with _step(attempt):
            return attempt.steps.open_session(dialect, tokens.access_token)
    except TokenRejected:
        # SchoolSoft does not say why. After its own page, a guardian's token is a likely cause.
        if attempt.username or not _is_guardians(attempt, tokens):
            raise
    if Role.GUARDIAN in conf.ROLES:
        raise WrongRole(
            _("That is not a student's account. If you are a guardian, choose Guardian.")
        )
    raise WrongRole(_("That is a guardian's account, and only students can use this site."))


def _is_guardians(attempt: Attempt, tokens: Tokens) -> bool:
    with suppress(SchoolSoftError), _step(attempt):
        return bool(attempt.steps.identify_guardian(tokens.access_token))
    return False


def _identify_student(attempt: Attempt, cookies: dict[str, str]) -> Identity:
    slug = attempt.school.slug
    try:
        return attempt.steps.identify_student(cookies)
    except RouteMissing:
        if attempt.dialect != "json":
            raise
    # The guide describes no identity route. All that is proven is a username in a tenant.
    if School(slug) not in conf.SCHOOLS:
        raise ProtocolError("SchoolSoft has no identity route, so the org id cannot be proved.")
    if SchoolSoftAccount.rows().filter(school=slug).exclude(subject__startswith=BY_NAME).exists():
        raise ProtocolError("SchoolSoft has given ids for this school before, and now gives none.")
    subject = BY_NAME + attempt.username.casefold()
    return Identity(slug, "student", subject, username=attempt.username)
