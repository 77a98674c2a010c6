"""The client that a view gets as `request.schoolsoft`, and a job from `client_for()`."""

from collections.abc import Callable
from typing import Any

import requests
from django.http import HttpRequest
from django.utils.translation import gettext as _

from .authv2.dialects import cookie_header
from .authv2.replies import Child, Identity
from .exceptions import NotAllowed, ReauthenticationRequired
from .models import SchoolSoftAccount
from .tokens import renewal
from .tokens.calls import Line
from .tokens.holders import Keeper

__all__ = ["Child", "Identity", "SchoolSoftClient", "SchoolSoftRequest", "client_for"]


def _find_child(children: list[Child], student_id: str | None) -> Child | None:
    """Return the child with that id. With no id, return the first, or None for a student."""
    for child in children:
        if student_id in (None, str(child.student_id)):
            return child
    if student_id is not None:
        raise NotAllowed(_("That is not one of your children."))
    return None


class CookieLine(Line[SchoolSoftAccount]):
    """Calls with the session cookies of a student, or of one of a guardian's children."""

    def __init__(self, keeper: Keeper[SchoolSoftAccount], student_id: str | None) -> None:
        super().__init__(keeper)
        self._student_id = student_id

    def _child(self, account: SchoolSoftAccount) -> Child | None:
        return _find_child(account.children, self._student_id)

    def _cookies(self, account: SchoolSoftAccount) -> dict[str, str]:
        return account.cookies_for(self._child(account))

    def _exchange(self, account: SchoolSoftAccount) -> SchoolSoftAccount:
        stale = self._cookies(account)
        account = self._keeper.with_token(account)
        if self._cookies(account) not in ({}, stale):  # The row was read again, and had new ones.
            return account
        return renewal.cookies(account, self._child(account))

    def _ready(self, grant: SchoolSoftAccount) -> SchoolSoftAccount:
        return grant if self._cookies(grant) else self._exchange(grant)

    def _credentials(self, grant: SchoolSoftAccount) -> dict[str, str]:
        return cookie_header(self._cookies(grant))

    def _is_rejection(self, response: requests.Response) -> bool:
        target = response.headers["Location"].partition("?")[0] if response.is_redirect else ""
        return response.status_code == 401 or "Login.jsp" in target

    def _replace(self, rejected: SchoolSoftAccount, grant: SchoolSoftAccount) -> SchoolSoftAccount:
        if self._cookies(grant) != self._cookies(rejected):
            return self._ready(grant)
        return self._exchange(grant)


class SchoolSoftClient:
    """One user's line to SchoolSoft. Making one costs nothing; it is falsy without an account."""

    def __init__(self, keeper: Keeper[SchoolSoftAccount], student_id: str | None = None) -> None:
        self._keeper = keeper
        self._student_id = student_id

    def __bool__(self) -> bool:
        return self.account is not None

    @property
    def account(self) -> SchoolSoftAccount | None:
        return self._keeper.peek()

    @property
    def api(self) -> Line[SchoolSoftAccount]:
        return Line(self._keeper)

    @property
    def web(self) -> CookieLine:
        return CookieLine(self._keeper, self._student_id)

    @property
    def children(self) -> list[Child]:
        """A guardian's children at the allowed schools, as of the last sign-in."""
        return self.account.children if self.account else []

    def for_child(self, student_id: int | str) -> "SchoolSoftClient":
        if not self.children:
            self._keeper.require()  # The account itself may be the trouble.
        _find_child(self.children, str(student_id))
        return SchoolSoftClient(self._keeper, str(student_id))

    def token(self) -> str:
        return self._keeper.use(self._keeper.with_token).access_token

    def cookies(self) -> dict[str, str]:
        return self.web._cookies(self._keeper.use(self.web._ready))

    def refresh(self) -> str:
        """Refresh whether or not it is due, and return the new access token."""
        return self._keeper.use(renewal.now).access_token

    refresh.alters_data = True  # type: ignore[attr-defined]

    async def atoken(self) -> str:
        return (await self._keeper.ause(self._keeper.with_token)).access_token

    async def acookies(self) -> dict[str, str]:
        return self.web._cookies(await self._keeper.ause(self.web._ready))

    async def arefresh(self) -> str:
        return (await self._keeper.ause(renewal.now)).access_token


class SchoolSoftRequest(HttpRequest):
    """For annotations: a request that has passed SchoolSoftMiddleware."""

    schoolsoft: SchoolSoftClient


def client_for(user: Any) -> SchoolSoftClient:
    return _client(lambda: user, reread=True)


def client_for_request(request: HttpRequest) -> SchoolSoftClient:
    return _client(lambda: request.user, reread=False)


def _client(get_user: Callable[[], Any], *, reread: bool) -> SchoolSoftClient:
    return SchoolSoftClient(Keeper(get_user, SchoolSoftAccount.of, _no_account, reread=reread))


def _no_account() -> ReauthenticationRequired:
    return ReauthenticationRequired("This user has no SchoolSoft account.")
