"""When tokens and cookies are renewed, and what follows from the outcome."""

from collections.abc import Callable, Sequence

from django.views.decorators.debug import sensitive_variables

from ..authv2.replies import Child
from ..exceptions import TokenRejected
from ..grants import Changes, State
from ..models import SchoolSoftAccount
from . import lease
from .lease import G


@sensitive_variables()
def refresh(grant: G, needed: Callable[[G], bool], scopes: Sequence[str] | None = None) -> G:
    """Return the grant with new tokens, ours or those of the worker that came first."""

    def wanted(current: G) -> bool:
        if not needed(current):
            return False
        if not current.refresh_token and current.expires_in > 0:
            # Nothing has refused the grant as a whole, so it is not dead.
            raise current.unusable("There is no refresh token.")
        return True

    def call(current: G) -> Changes:
        if not current.refresh_token:
            raise current.unusable("The token has expired, and there is no refresh token.")
        return current.fetch_tokens(scopes)

    grant, ours = lease.renew(grant, wanted, call)
    if ours and grant.state == State.DEAD:
        grant.on_death()
    grant.require_usable()
    if ours:
        grant.on_refreshed()
    return grant


def when_due(grant: G) -> G:
    return refresh(grant, lambda current: current.is_due) if grant.is_due else grant


def now(grant: G) -> G:
    """Refresh, unless another worker does so meanwhile."""
    return refresh(grant, lambda current: current.revision == grant.revision or current.is_due)


def after_rejection(rejected: G) -> G:
    """Replace an access token that looked valid and got a 401."""
    return refresh(rejected, lambda g: g.access_token == rejected.access_token or g.is_due)


@sensitive_variables()
def cookies(account: SchoolSoftAccount, child: Child | None) -> SchoolSoftAccount:
    """Return the account with other cookies than it has. The caller has readied its token."""
    stale = account.cookies_for(child)

    def exchange(account: SchoolSoftAccount) -> SchoolSoftAccount:
        account, _ = lease.renew(
            account,
            lambda current: current.cookies_for(child) in ({}, stale),
            lambda current: current.fetch_cookies(child),
        )
        account.require_usable()
        return account

    try:
        return exchange(account)
    except TokenRejected:
        if not account.refresh_token:
            raise
    return exchange(after_rejection(account))
