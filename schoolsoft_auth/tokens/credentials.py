"""The two kinds of credentials: when each needs replacing, and how it is sent and turned down."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Generic
from urllib.parse import urlsplit

import requests
from django.utils import timezone
from django.utils.translation import gettext as _

from ..authv2.dialects import bearer, cookie_header
from ..authv2.replies import Child
from ..conf import conf
from ..exceptions import (
    Doubt,
    NotAllowed,
    ProtocolError,
    SchoolSoftError,
    TokenRejected,
    Unavailable,
)
from ..grants import TOKENS, G
from ..models import Role, SchoolSoftAccount, jar_of
from ..secrecy import confidential
from ..storage import threads
from . import facts, renewal
from .holders import PAUSE, Holder

# Seconds. SchoolSoft has been seen to end cookie sessions after 30 minutes.
MAX_COOKIE_AGE = 25 * 60
# A 403 for cookies that are younger than this is about the page, not about them.
NEW_COOKIE_AGE = 60
LOGIN_PAGE = re.compile(r"Login\.jsp|(?:#/?|/)login(?:/student|/parent)?/?$|#/login/")


@dataclass(frozen=True)
class Credentials(Generic[G]):
    """Headers for one call, and the row as it was when they were read."""

    grant: G
    headers: dict[str, str] = field(repr=False)


class Source(Generic[G]):
    """Hands out credentials that are fit to send, and replaces those that are not."""

    def __init__(self, holder: Holder[G]) -> None:
        self.holder = holder

    @confidential
    def get(self, rejected: G | None = None) -> Credentials[G]:
        grant = self.holder.require()
        if rejected or self.needs_renewal(grant):
            grant = self.renew(rejected or grant, can_wait=not rejected)
        self.holder.note_use()
        return Credentials(grant, self.headers(grant))

    @confidential
    async def aget(self, rejected: G | None = None) -> Credentials[G]:
        grant = await self.holder.arequire()
        if rejected or self.needs_renewal(grant):
            # One hop for all of it. Split in two, a cancelled caller would lose the new token.
            grant = await threads.run_with_database(
                grant.row.db, self.renew, rejected or grant, can_wait=not rejected
            )
        self.holder.note_use()
        return Credentials(grant, self.headers(grant))

    def needs_renewal(self, grant: G) -> bool:
        return self.is_due(grant) and not (
            self.may_work(grant) and self.holder.has_just_failed(self.part(grant))
        )

    def renew(self, stale: G, *, can_wait: bool) -> G:
        """With `can_wait`, a failure leaves the old credentials to be used while they may work."""
        try:
            return self.holder.keep(self.replace(stale))
        except SchoolSoftError as error:
            self.holder.grant = stale.row.first()  # Now, since an async view cannot later.
            if not (can_wait and isinstance(error, Unavailable | ProtocolError | Doubt)):
                raise
            if not self.may_work(stale):
                raise
        self.holder.note_failure(self.part(stale))
        return stale

    # What each kind decides for itself.

    def part(self, grant: G) -> str:
        raise NotImplementedError

    def is_due(self, grant: G) -> bool:
        raise NotImplementedError

    def may_work(self, grant: G) -> bool:
        raise NotImplementedError

    def replace(self, stale: G) -> G:
        raise NotImplementedError

    def headers(self, grant: G) -> dict[str, str]:
        raise NotImplementedError

    def is_rejection(self, response: requests.Response, grant: G) -> bool:
        return response.status_code == 401

    def download(self, path: str) -> str | None:
        """Return the rest of `path`, from the slug on, if it is a download's address."""
        return None


class Token(Source[G]):
    def __init__(self, holder: Holder[G], scopes: Sequence[str] = ()) -> None:
        super().__init__(holder)
        self.scopes = scopes

    def part(self, grant: G) -> str:
        return TOKENS

    def is_due(self, grant: G) -> bool:
        return grant.is_due

    def may_work(self, grant: G) -> bool:
        return grant.expires_in > 0

    def replace(self, stale: G) -> G:
        return renewal.tokens(stale, self.scopes)

    def headers(self, grant: G) -> dict[str, str]:
        return bearer(grant.access_token)


class Cookies(Source[SchoolSoftAccount]):
    """The session cookies of a student, or of one of a guardian's children."""

    def __init__(
        self, holder: Holder[SchoolSoftAccount], student_id: str | None, max_age: float = math.inf
    ) -> None:
        super().__init__(holder)
        self.student_id, self.max_age = student_id, max_age

    def child(self, account: SchoolSoftAccount) -> Child | None:
        """Return the child with our id. With no id, return the first, or None for a student."""
        for child in account.children:
            if self.student_id in (None, str(child.student_id)):
                return child
        if self.student_id is not None:
            raise NotAllowed(_("That is not one of your children."))
        return None

    def of(self, account: SchoolSoftAccount) -> dict[str, str]:
        return account.cookies_for(self.child(account))

    def part(self, grant: SchoolSoftAccount) -> str:
        return jar_of(self.child(grant))

    def is_due(self, grant: SchoolSoftAccount) -> bool:
        child = self.child(grant)
        return not grant.cookies_for(child) or grant.cookies_age(child) > self.max_age

    def may_work(self, grant: SchoolSoftAccount) -> bool:
        return bool(self.of(grant))

    def replace(self, stale: SchoolSoftAccount) -> SchoolSoftAccount:
        token, account = Token(self.holder), stale
        if token.needs_renewal(account):
            account = token.renew(account, can_wait=True)
        child = self.child(account)
        try:
            return renewal.cookies(stale, child)
        except TokenRejected:
            # SchoolSoft does not say why. The child may have moved, or else the token is stale.
            account = self._with_children_read_again(account)
            if self.child(account) == child:
                if not account.refresh_token or _refreshing_has_not_helped(stale):
                    raise
                account = renewal.tokens(account)
        return renewal.cookies(stale, self.child(account))

    def _with_children_read_again(self, account: SchoolSoftAccount) -> SchoolSoftAccount:
        if account.role == Role.GUARDIAN:
            with suppress(SchoolSoftError):
                account = facts.read(account)
            account.require_usable()
        return account

    def headers(self, grant: SchoolSoftAccount) -> dict[str, str]:
        return cookie_header(self.of(grant))

    def is_rejection(self, response: requests.Response, grant: SchoolSoftAccount) -> bool:
        if response.is_redirect:
            return bool(LOGIN_PAGE.search(re.sub(r"\?[^#]*", "", response.headers["Location"])))
        if response.status_code == 403 and response.request.method == "GET":
            return grant.cookies_age(self.child(grant)) >= NEW_COOKIE_AGE
        return response.status_code == 401

    def download(self, path: str) -> str | None:
        folder = f"{conf.BASE_URL}/files/"
        for start in (folder, urlsplit(folder).path):
            if path.startswith(start) and "/" in (rest := path.removeprefix(start)):
                return rest
        return None


def _refreshing_has_not_helped(account: SchoolSoftAccount) -> bool:
    """Whether an exchange has just been refused for good. Each refresh risks a lost reply."""
    when = account.last_error_at if account.last_error == TokenRejected.__name__ else None
    return when is not None and (timezone.now() - when).total_seconds() < PAUSE
