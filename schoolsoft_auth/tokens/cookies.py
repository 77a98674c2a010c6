"""The HTTP client that sends SchoolSoft's session cookies, and replaces them when they expire."""

import math
from typing import Any
from urllib.parse import urlsplit

import requests
from django.utils import timezone
from django.utils.translation import gettext as _

from ..accounts import profile
from ..authv2.dialects import cookie_header
from ..authv2.replies import Child, leads_to_login
from ..conf import conf
from ..exceptions import (
    NotAllowed,
    SchoolSoftError,
    TokenRejected,
    Unavailable,
    UnclearRefusal,
    class_named,
)
from ..logs import log_failure
from ..models import Role, SchoolSoftAccount, cookie_key
from ..redaction import hide_locals
from . import doubt
from .client import TokenClient
from .downloads import DownloadClient
from .loaders import RETRY_DELAY, GrantLoader
from .lock import RefreshLock
from .refresh import refresh
from .request import DataRequest, DownloadRequest

# SchoolSoftClient.cookies() replaces cookies that are older than this many seconds, because
# SchoolSoft can expire them after 30 minutes.
MAX_COOKIE_AGE = 25 * 60
# Cookies older than this many seconds have almost certainly expired, so they are replaced without
# being tried.
STALE_COOKIE_AGE = 2 * 3600
MAX_EXCHANGES = 3
# If the cookies are younger than this many seconds, a 403 means "no access", not "expired".
NEW_COOKIE_AGE = 60


class CookieClient(DownloadClient):
    """Makes HTTP calls with session cookies. `request.schoolsoft.web` is one of these.

    A guardian has separate cookies for each child, and `student_id` chooses the child.

    Cookies are replaced before use if they are more than two hours old. `max_age` sets another
    limit, in seconds. With `max_age`, cookies of unknown age are replaced too.
    """

    def __init__(
        self,
        loader: GrantLoader[SchoolSoftAccount],
        student_id: str | None,
        max_age: float | None = None,
    ) -> None:
        super().__init__(loader)
        self._student_id = student_id
        self._max_age = max_age

    def get_child(self, account: SchoolSoftAccount) -> Child | None:
        """Return the guardian's child with this client's `student_id`, or None for a student.

        Without a `student_id`, return the first child. Raise NotAllowed if no child has that id.
        """
        for child in account.children:
            if self._student_id in (None, str(child.student_id)):
                return child
        if self._student_id is not None:
            raise NotAllowed(_("That is not one of your children."))
        return None

    def stored_cookies(self, account: SchoolSoftAccount) -> dict[str, str]:
        """Return the cookies that `account` holds for the student or the chosen child."""
        return account.cookies_for(self.get_child(account))

    def _build_request(self, method: str, path: str, arguments: dict[str, Any]) -> DataRequest:
        files_url = f"{conf.BASE_URL}/files/"
        for prefix in (files_url, urlsplit(files_url).path):
            if path.startswith(prefix):
                rest = path.removeprefix(prefix)
                if "/" in rest:
                    return DownloadRequest(method, rest, arguments)
        return DataRequest(method, path, arguments)

    def _headers(self, grant: SchoolSoftAccount) -> dict[str, str]:
        return cookie_header(self.stored_cookies(grant))

    def _file_headers(self, account: SchoolSoftAccount) -> dict[str, str]:
        # It is not known whether a file behind one of these links can be fetched without cookies.
        return self._headers(account)

    def _is_rejected(self, response: requests.Response, grant: SchoolSoftAccount) -> bool:
        if response.is_redirect:
            return leads_to_login(response)
        if response.status_code == 403 and response.request.method == "GET":
            return grant.cookies_age(self.get_child(grant)) >= NEW_COOKIE_AGE
        return response.status_code == 401

    def _changes_doubt(self, response: requests.Response, grant: SchoolSoftAccount) -> bool:
        # These calls do not send the access token, so they cannot tell us whether it is valid.
        return False

    def _is_due(self, grant: SchoolSoftAccount) -> bool:
        child = self.get_child(grant)
        if not grant.cookies_for(child):
            return True
        age = grant.cookies_age(child)  # This is infinite if the age is unknown.
        if self._max_age is None:
            return STALE_COOKIE_AGE < age < math.inf
        return age > self._max_age

    def _may_still_work(self, grant: SchoolSoftAccount) -> bool:
        return bool(self.stored_cookies(grant))

    def _lock_key(self, grant: SchoolSoftAccount) -> str:
        return cookie_key(self.get_child(grant))

    def _renew(self, stale: SchoolSoftAccount) -> SchoolSoftAccount:
        """Fetch new cookies, and return the account with them.

        A new sign-in during the fetch makes the fetched cookies obsolete, so fetch them again.
        Raise Unavailable if that happens MAX_EXCHANGES times.
        """
        account = stale
        for _attempt in range(MAX_EXCHANGES):
            account = self._exchange(account)
            if self.stored_cookies(account):
                doubt.update(account, was_accepted=True)
                return account
        raise Unavailable("New sign-ins kept discarding the session cookies.")

    def _exchange(self, stale: SchoolSoftAccount) -> SchoolSoftAccount:
        """Fetch new cookies, first refreshing the access token if it is about to expire."""
        tokens = TokenClient(self._loader)
        account = stale
        if tokens._should_renew(account):
            account = tokens._renew_or_fall_back(account, may_fall_back=True)
        child = self.get_child(account)
        try:
            return renew_cookies(stale, child)
        except TokenRejected as error:
            # SchoolSoft does not say why it refused to give cookies. Either the child has changed
            # school, or the access token is no longer valid. So fetch the children again, and
            # refresh the token if the child is unchanged.
            account = _update_children(account)
            if self.get_child(account) == child:
                if not account.refresh_token:
                    doubt.update(account, was_accepted=False)
                    raise UnclearRefusal(f"{error} There is no refresh token.") from None
                if _exchange_failed_recently(stale):
                    raise
                account = refresh(account).grant
        return renew_cookies(stale, self.get_child(account))


@hide_locals
def renew_cookies(stale: SchoolSoftAccount, child: Child | None) -> SchoolSoftAccount:
    """Exchange the stored access token for new cookies, store them, and return the account.

    `stale` is the caller's copy of the account. If another worker has replaced the cookies since
    that copy was loaded, return the account without an exchange. The caller must make sure that
    the access token has not expired. Raise TokenRejected if SchoolSoft refuses the exchange.
    """

    def session_id(account: SchoolSoftAccount) -> str:
        return account.cookies_for(child).get("JSESSIONID", "")

    with RefreshLock.acquire(stale, cookie_key(child), session_id) as lock:
        if lock.is_held:
            account = lock.grant
            lock.server_was_called = True
            cookies = account.server.fetch_cookies(account.access_token, account.subject, child)
            lock.store({"cookies_json": account.cookies_json_with(child, cookies)})
        account = lock.reload()
    account.require_usable()
    return account


def _update_children(account: SchoolSoftAccount) -> SchoolSoftAccount:
    """Fetch a guardian's children again, and return the account. A failure is only logged."""
    if account.role == Role.GUARDIAN:
        try:
            account = profile.update_profile(account)
        except SchoolSoftError as error:
            log_failure(error, f"Could not fetch the children of account {account.pk}")
        account.require_usable()
    return account


def _exchange_failed_recently(account: SchoolSoftAccount) -> bool:
    """Return whether SchoolSoft refused to give this account cookies in the last minute.

    The token was already refreshed at that refusal, so the caller should not refresh it again.
    Needless refreshes are risky: if the reply to one is lost, the user must sign in again.
    """
    was_refused = issubclass(class_named(account.last_error), TokenRejected)
    when = account.last_error_at if was_refused else None
    return when is not None and (timezone.now() - when).total_seconds() < RETRY_DELAY
