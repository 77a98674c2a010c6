"""The client that a view gets as `request.schoolsoft`, and a job from `client_for()`."""

from django.contrib.auth.base_user import AbstractBaseUser
from django.http import HttpRequest

from .authv2.replies import Child, Identity
from .exceptions import ReauthenticationRequired, SchoolSoftError
from .models import SchoolSoftAccount
from .signin import sessions
from .tokens.calls import Calls
from .tokens.credentials import MAX_COOKIE_AGE, Cookies, Token
from .tokens.holders import AnyUser, Holder, JobHolder

__all__ = ["Child", "Identity", "SchoolSoftClient", "SchoolSoftRequest", "client_for"]

NO_ACCOUNT = "This user has no SchoolSoft account."


class SchoolSoftClient:
    """Calls SchoolSoft as one user. Making one costs nothing; it is falsy without an account."""

    def __init__(self, holder: Holder[SchoolSoftAccount], student_id: str | None = None) -> None:
        self._holder, self._token = holder, Token(holder)
        self._cookies = Cookies(holder, student_id, MAX_COOKIE_AGE)

    def __bool__(self) -> bool:
        return self.account is not None

    @property
    def account(self) -> SchoolSoftAccount | None:
        return self._holder.peek()

    @property
    def api(self) -> Calls[SchoolSoftAccount]:
        return Calls(self._token)

    @property
    def web(self) -> Calls[SchoolSoftAccount]:
        # Whatever their age: a call finds out for itself whether they work.
        return Calls(Cookies(self._holder, self._cookies.student_id))

    @property
    def children(self) -> list[Child]:
        """A guardian's children at the allowed schools."""
        if children := self.account.children if self.account else []:
            self._holder.note_use()
        return children

    def for_child(self, student_id: int | str) -> "SchoolSoftClient":
        client, account = SchoolSoftClient(self._holder, str(student_id)), self.account
        if not (account and account.children_json):
            account = self._holder.require()  # The account itself may be the trouble.
        client._cookies.child(account)
        return client

    def token(self) -> str:
        return self._token.get().grant.access_token

    def cookies(self) -> dict[str, str]:
        return self._cookies.of(self._cookies.get().grant)

    def refresh(self) -> str:
        """Refresh whether or not it is due, and return the new access token."""
        return self._token.get(rejected=self._holder.require()).grant.access_token

    refresh.alters_data = True  # type: ignore[attr-defined]

    async def atoken(self) -> str:
        return (await self._token.aget()).grant.access_token

    async def acookies(self) -> dict[str, str]:
        return self._cookies.of((await self._cookies.aget()).grant)

    async def arefresh(self) -> str:
        return (await self._token.aget(rejected=await self._holder.arequire())).grant.access_token


class SchoolSoftRequest(HttpRequest):
    """For annotations: a request that has passed SchoolSoftMiddleware."""

    schoolsoft: SchoolSoftClient


def client_for(user: AnyUser | None) -> SchoolSoftClient:
    return SchoolSoftClient(_JobAccount(user, SchoolSoftAccount))


def client_for_request(request: HttpRequest) -> SchoolSoftClient:
    return SchoolSoftClient(_RequestAccount(request))


class _JobAccount(JobHolder[SchoolSoftAccount]):
    def missing(self) -> SchoolSoftError:
        return ReauthenticationRequired(NO_ACCOUNT)


class _RequestAccount(Holder[SchoolSoftAccount]):
    def __init__(self, request: HttpRequest) -> None:
        super().__init__()
        self.request = request

    def get_user(self) -> AnyUser:
        return self.request.user

    def find(self, user: AbstractBaseUser) -> SchoolSoftAccount | None:
        account = SchoolSoftAccount.of(user)
        return account if account and sessions.may_belong(account, user) else None

    def missing(self) -> SchoolSoftError:
        if account := sessions.suspended_account(self.request):
            account.require_allowed()  # Signing in again would not help, so say why.
        return ReauthenticationRequired(NO_ACCOUNT)
