"""The client that a view gets as `request.schoolsoft`, and that a job gets from client_for()."""

from django.core.exceptions import SynchronousOnlyOperation
from django.http import HttpRequest

from .accounts.users import AnyUser
from .authv2.replies import Child, Identity
from .models import Role, SchoolSoftAccount
from .storage import threads
from .tokens.children import read_children
from .tokens.cookies import MAX_COOKIE_AGE, CookieClient
from .tokens.downloads import DownloadClient
from .tokens.loaders import GrantLoader, JobLoader, RequestLoader, no_account_error

__all__ = ["Child", "Identity", "SchoolSoftClient", "SchoolSoftRequest", "client_for"]


class SchoolSoftClient:
    """Calls SchoolSoft as one user. The client is falsy if that user has no SchoolSoft account.

    Creating a client runs no query. The methods that need credentials raise
    ReauthenticationRequired if the user must sign in, NotAllowed if they are inactive or the
    settings do not allow their school or role, and Unavailable or ProtocolError for a fault.
    """

    def __init__(
        self, loader: GrantLoader[SchoolSoftAccount], student_id: str | None = None
    ) -> None:
        self._loader = loader
        self._student_id = student_id

    def __bool__(self) -> bool:
        return self.account is not None

    @property
    def account(self) -> SchoolSoftAccount | None:
        """The user's account, even if it has been disconnected, or None if they have none."""
        return self._loader.get()

    def require_account(self) -> SchoolSoftAccount:
        """Return the user's account. Raise ReauthenticationRequired if there is none with tokens.

        Raise NotAllowed if the user is inactive, or the settings forbid their school or role.
        """
        try:
            account = self._loader.require()
        except SynchronousOnlyOperation:  # An async job gets what its last awaited call loaded.
            account = self._loader.require_loaded()
        self._loader.mark_response_private()
        return account

    @property
    def api(self) -> DownloadClient:
        """An HTTP client, with get(), post() and so on, that sends the user's Bearer token."""
        return DownloadClient(self._loader)

    @property
    def web(self) -> CookieClient:
        """An HTTP client, with get(), post() and so on, that sends the user's session cookies."""
        return CookieClient(self._loader, self._student_id)

    @property
    def children(self) -> list[Child]:
        """A guardian's children at schools in SCHOOLSOFT_SCHOOLS, as they were last read.

        It is empty for a student, and for a guardian who may no longer use the site.
        """
        account = self.account
        if not (account and account.allowed_schools and self._loader.user_is_active()):
            return []
        children = account.children
        if children:
            self._loader.mark_response_private()
        return children

    def for_child(self, student_id: int | str) -> "SchoolSoftClient":
        """Return a client for one of a guardian's children. Raise NotAllowed for any other id."""
        client = SchoolSoftClient(self._loader, str(student_id))
        account = self.account
        if not (account and account.children_json):
            # If there is no account, or its tokens are erased, require() raises
            # ReauthenticationRequired. Without this, get_child() would raise a misleading
            # NotAllowed.
            account = self._loader.require()
        client.web.get_child(account)
        return client

    def token(self) -> str:
        """Return a valid access token, refreshing it first if it is about to expire."""
        return self.api.get_grant().access_token

    def cookies(self) -> dict[str, str]:
        """Return session cookies, replacing them first if they are more than 25 minutes old."""
        web = CookieClient(self._loader, self._student_id, MAX_COOKIE_AGE)
        return web.stored_cookies(web.get_grant())

    def refresh(self) -> str:
        """Refresh the tokens now, even if they are still valid, and return the new access token."""
        return self.api.get_grant(rejected=self._loader.require()).access_token

    def refresh_children(self) -> list[Child]:
        """Read a guardian's children from SchoolSoft now, store them, and return `children`.

        For a student, return [] without a call.
        """
        if self.require_account().role == Role.GUARDIAN:
            read_children(self._loader)
        return self.children

    refresh.alters_data = refresh_children.alters_data = True  # type: ignore[attr-defined]

    async def atoken(self) -> str:
        """Return a valid access token from async code. See token()."""
        return (await self.api.aget_grant()).access_token

    async def acookies(self) -> dict[str, str]:
        """Return session cookies from async code. See cookies()."""
        web = CookieClient(self._loader, self._student_id, MAX_COOKIE_AGE)
        return web.stored_cookies(await web.aget_grant())

    async def arefresh(self) -> str:
        """Refresh the tokens from async code, and return the new access token. See refresh()."""
        return (await self.api.aget_grant(rejected=await self._loader.arequire())).access_token

    async def arefresh_children(self) -> list[Child]:
        """Read a guardian's children from async code, and return them. See refresh_children()."""
        account = await self._loader.arequire()
        return await threads.run_with_database(account.row.db, self.refresh_children)


class SchoolSoftRequest(HttpRequest):
    """The type of a request that has passed through SchoolSoftMiddleware, for annotations."""

    schoolsoft: SchoolSoftClient


def client_for(user: AnyUser | None) -> SchoolSoftClient:
    """Return a client for use outside a request. It reloads the user's account at every call."""
    return SchoolSoftClient(JobLoader(user, SchoolSoftAccount, no_account_error))


def client_for_request(request: HttpRequest) -> SchoolSoftClient:
    """Return a client for `request.user`.

    The middleware stores this client as `request.schoolsoft`.
    """
    return SchoolSoftClient(RequestLoader(request))
