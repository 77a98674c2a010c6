"""Refresh a grant's tokens, and decide what a failed refresh means for the grant."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import timedelta
from typing import Generic

from django.utils import timezone

from .. import signals
from ..accounts import ending, revocation
from ..exceptions import Doubt, ReauthenticationRequired
from ..grants import Changes, G, Grant, Lifecycle, nonce
from ..http.parsing import Tokens
from ..models import SchoolSoftAccount
from ..redaction import hide_locals
from .lock import RefreshLock

# The `key` that tells RefreshLock.acquire() that the tokens are being renewed, not cookies.
TOKENS = "tokens"
# If refreshes keep raising Doubt (neither new tokens nor a clear refusal) for this long, the
# refresh token is treated as refused.
MAX_DOUBT = timedelta(days=7)


@dataclass(frozen=True)
class RefreshResult(Generic[G]):
    """The refreshed grant, and whether this worker or another worker did the refresh."""

    grant: G
    by_this_worker: bool


@hide_locals
def refresh(
    stale: G, scopes: Sequence[str] = (), deadline: float | None = None
) -> RefreshResult[G]:
    """Exchange the grant's refresh token for new tokens, store them, and return the result.

    `stale` is the caller's copy of the grant. If another worker has refreshed the grant since that
    copy was loaded, return that worker's tokens instead. See RefreshLock.acquire() for `deadline`.

    If the server refuses the refresh token, erase the tokens and raise ReauthenticationRequired.
    For any other failure, keep the tokens and raise Unavailable, ProtocolError or Doubt.
    """

    def get_version(grant: Grant) -> str:
        # Return "" to tell RefreshLock that a refresh is still needed. Always do so if the caller
        # wants specific scopes, because another worker's refresh would not have asked for them.
        return "" if scopes or grant.needs_refresh else grant.revision

    with (
        stale.labelling_errors(),
        ExitStack() as afterwards,
        RefreshLock.acquire(stale, TOKENS, get_version, deadline) as lock,
    ):
        by_this_worker = False
        if lock.is_held:
            by_this_worker, tokens = _refresh_under_lock(lock, scopes)
            if tokens and not by_this_worker:
                # The new tokens could not be stored, so revoke them. Wait until the `with` block
                # ends, because the lock runs it inside a circuit breaker, which may allow only one
                # HTTP call at a time.
                afterwards.callback(revocation.revoke_unstored_tokens, lock.grant, tokens)
        grant = lock.reload()
    if by_this_worker and grant.state == Lifecycle.DEAD:
        ending.end_dead(grant)
    grant.require_usable()
    if by_this_worker and isinstance(grant, SchoolSoftAccount):
        signals.send_signal(signals.token_refreshed, grant)
    return RefreshResult(grant, by_this_worker)


def _refresh_under_lock(lock: RefreshLock[G], scopes: Sequence[str]) -> tuple[bool, Tokens | None]:
    """Fetch and store new tokens, or erase the old ones if they can never work again.

    Return a pair: whether the row was saved, and the new tokens or None. If the refresh fails but
    the old tokens may still work, keep them and raise SchoolSoftError.
    """
    grant = lock.grant
    server = grant.server
    dead = grant.erased_fields(Lifecycle.DEAD)
    if not grant.refresh_token:
        if grant.expires_in > 0:  # The access token may still work, so do not erase it.
            raise grant.reauthentication_error("There is no refresh token.")
        # Store no error, because the server has not been called and has refused nothing.
        return lock.store(dead), None
    lock.server_was_called = True
    try:
        tokens = server.refresh(grant.refresh_token, scopes)
    except Doubt as error:
        new_refresh_token = error.take_refresh_token()
        since = grant.in_doubt_since or timezone.now()
        changes: Changes = {"doubted_at": since}
        if new_refresh_token:
            # A new refresh token shows that the grant is alive, so the week starts again.
            changes = {
                "doubted_at": timezone.now(),
                "refresh_token": new_refresh_token,
                "revision": nonce(),
            }
        elif timezone.now() - since >= MAX_DOUBT:
            return lock.store_error(error, dead), None
        lock.store_error(error, changes)
        raise
    except ReauthenticationRequired as error:
        return lock.store_error(error, dead), None
    return lock.store(grant.refreshed_fields(tokens)), tokens
