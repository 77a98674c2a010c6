"""The two kinds of credentials: when each needs replacing, and how it is sent and turned down."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic

import requests
from django.utils.translation import gettext as _
from django.views.decorators.debug import sensitive_variables

from ..authv2.dialects import bearer, cookie_header
from ..authv2.replies import Child
from ..exceptions import NotAllowed, ProtocolError, SchoolSoftError, TokenRejected, Unavailable
from ..grants import TOKENS, G
from ..models import SchoolSoftAccount, jar_of
from ..storage import threads
from . import renewal
from .holders import Holder


@dataclass(frozen=True)
class Credentials(Generic[G]):
    """Headers for one call, and the row as it was when they were read."""

    grant: G
    headers: dict[str, str] = field(repr=False)


class Source(Generic[G]):
    """Hands out credentials that are fit to send, and replaces those that are not."""

    def __init__(self, holder: Holder[G]) -> None:
        self.holder = holder

    @sensitive_variables()
    def get(self, rejected: G | None = None) -> Credentials[G]:
        grant = self.holder.require()
        if rejected or self.needs_renewal(grant):
            grant = self.renew(rejected or grant, can_wait=not rejected)
        return Credentials(grant, self.headers(grant))

    async def aget(self, rejected: G | None = None) -> Credentials[G]:
        grant = await self.holder.arequire()
        if rejected or self.needs_renewal(grant):
            # One hop for all of it. Split in two, a cancelled caller would lose the new token.
            grant = await threads.run_with_database(
                grant.row.db, self.renew, rejected or grant, can_wait=not rejected
            )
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
            if not (can_wait and isinstance(error, Unavailable | ProtocolError)):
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

    def __init__(self, holder: Holder[SchoolSoftAccount], student_id: str | None) -> None:
        super().__init__(holder)
        self.student_id = student_id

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
        return not self.of(grant)

    def may_work(self, grant: SchoolSoftAccount) -> bool:
        return bool(self.of(grant))

    def replace(self, stale: SchoolSoftAccount) -> SchoolSoftAccount:
        token, account = Token(self.holder), stale
        if token.needs_renewal(account):
            account = token.renew(account, can_wait=True)
        try:
            return renewal.cookies(stale, self.child(account))
        except TokenRejected:
            if not account.refresh_token:
                raise
        return renewal.cookies(stale, self.child(renewal.tokens(account)))

    def headers(self, grant: SchoolSoftAccount) -> dict[str, str]:
        return cookie_header(self.of(grant))

    def is_rejection(self, response: requests.Response, grant: SchoolSoftAccount) -> bool:
        target = response.headers["Location"].partition("?")[0] if response.is_redirect else ""
        return response.status_code == 401 or "Login.jsp" in target
