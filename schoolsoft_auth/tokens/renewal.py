"""Replacing tokens and cookies, and what follows from the outcome.

Each function takes the grant as the caller saw it, and returns it with the new part: ours, or that
of the worker which came first.
"""

from collections.abc import Sequence
from datetime import timedelta

from django.utils import timezone

from ..authv2.replies import Child
from ..exceptions import Doubt, ReauthenticationRequired
from ..grants import TOKENS, G, State
from ..models import SchoolSoftAccount, jar_of
from ..secrecy import confidential
from .lease import Lease, leased
from .outages import Outage

# A grant dies at an unclear answer that comes this long after the first, with no success between.
MAX_DOUBT = timedelta(days=7)


def tokens(stale: G, scopes: Sequence[str] = ()) -> G:
    grant, _ = tokens_and_whose(stale, scopes)
    return grant


@confidential
def tokens_and_whose(stale: G, scopes: Sequence[str] = ()) -> tuple[G, bool]:
    """Also return whether it was this worker that refreshed."""
    # Another worker's refresh would not have our scopes.
    with stale.explaining(), leased(stale, TOKENS, regardless=bool(scopes)) as lease:
        ours = lease.is_ours and _refresh(lease, scopes)
        grant = lease.reread()
    if ours and grant.state == State.DEAD:
        grant.on_death()
    grant.require_usable()
    if ours:
        grant.on_refreshed()
    return grant, ours


def _refresh(lease: Lease[G], scopes: Sequence[str]) -> bool:
    """Return whether new tokens, or the grant's death, were stored."""
    grant = lease.grant
    if not grant.refresh_token:
        if grant.expires_in > 0:  # Nothing has refused the grant as a whole.
            raise grant.unusable("There is no refresh token.")
        return lease.fail(grant.unusable("The token has expired."), grant.erased(State.DEAD))
    try:
        with Outage(grant.root_url).watch(grant.user_id):
            changes = grant.fetch_tokens(scopes)
    except Doubt as error:
        since = grant.in_doubt_since or timezone.now()
        if timezone.now() - since >= MAX_DOUBT:
            return lease.fail(error, grant.erased(State.DEAD))
        lease.fail(error, {"doubted_at": since})
        raise
    except ReauthenticationRequired as error:
        return lease.fail(error, grant.erased(State.DEAD))
    if not (stored := lease.store(changes)):
        grant.on_overtaken(changes)
    return stored


@confidential
def cookies(stale: SchoolSoftAccount, child: Child | None) -> SchoolSoftAccount:
    """The caller has seen to it that the stored access token has not expired."""
    with leased(stale, jar_of(child)) as lease:
        if lease.is_ours:
            with Outage(stale.root_url).watch(stale.user_id):
                changes = lease.grant.fetch_cookies(child)
            lease.store(changes)
        account = lease.reread()
    account.require_usable()
    return account
