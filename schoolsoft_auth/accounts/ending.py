"""Erase and revoke a user's tokens, and end the sessions and group memberships that they gave.

This happens after a disconnect, a refused refresh or the deletion of the account's row.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Literal

from django.db import OperationalError, transaction
from django.db.models import Model
from django.db.models.signals import class_prepared, post_delete
from django.dispatch import receiver
from django.utils import timezone

from .. import signals
from ..circuit_breaker import CircuitBreaker
from ..exceptions import RevocationFailed, SchoolSoftError
from ..grants import G, Grant, Lifecycle
from ..http.parsing import Tokens
from ..logs import log_failure
from ..models import SchoolSoftAccount
from ..redaction import hide_locals
from ..storage import after_view, transactions
from . import groups, sessions, users

logger = logging.getLogger("schoolsoft_auth")


def end_grant(grant: Grant, reason: Literal["disconnected", "dead", "deleted"]) -> None:
    """Sign the user out, and take them out of the groups in SCHOOLSOFT_GROUPS.

    Call this after erasing the tokens. It sends `account_disconnected` unless `reason` is
    "deleted". It does nothing for a Connection to another provider, which gives no sessions or
    groups.
    """
    if not isinstance(grant, SchoolSoftAccount):
        return
    alias = grant.row.db
    if reason == "deleted":
        _withdraw_access(grant)
    elif reason == "disconnected":
        with _logging_errors(grant):
            transactions.durable_write(alias, lambda: _withdraw_access(grant))
        signals.send_signal(signals.account_disconnected, grant, reason=reason)
    # The reason is "dead", so the caller is about to raise ReauthenticationRequired. In a view,
    # that rolls back the transaction, which would undo our changes. So make them after the view.
    elif not after_view.defer(alias, lambda: _end_if_still_dead(grant)):
        _end_dead_account(grant)


def end_if_expired(grant: Grant) -> bool:
    """If the tokens have expired and cannot be refreshed, erase them and sign the user out.

    Return whether the tokens were erased.
    """
    if grant.refresh_token or grant.expires_in > 0:
        return False
    erased = grant.erased_fields(Lifecycle.DEAD)
    if not grant.unchanged_row.update(**erased):
        return False
    grant.set_stored(erased)
    end_grant(grant, "dead")
    return True


def _withdraw_access(account: SchoolSoftAccount) -> None:
    """End the user's sessions and group memberships, in one transaction."""
    with transaction.atomic(using=account.row.db):
        _end_sessions(account)
        groups.sync_groups(account)


def _end_if_still_dead(account: SchoolSoftAccount) -> None:
    """Sign out a user whose tokens could not be renewed, unless they have new ones by now.

    Also do nothing if the user has been deleted.
    """
    row = account.row.exclude(state=Lifecycle.ACTIVE)
    if transactions.retry(row.db, row.exists):
        _end_dead_account(account)


def _end_dead_account(account: SchoolSoftAccount) -> None:
    """Withdraw the user's group memberships and sessions, and send `account_disconnected`.

    This waits at most a second for a locked row. A view or a job may have locked the user's row and
    be waiting for this code to return, so waiting longer could deadlock.
    """
    alias = account.row.db
    user_is_locked = False
    with _logging_errors(account):
        groups.sync_groups_without_waiting(account)
        try:
            with transactions.atomic_with_lock_timeout(alias):
                _end_sessions(account)
        except OperationalError:
            # The user's row is locked, but their sessions stop working anyway. The authentication
            # backend refuses an account that has no tokens, and the user's next sign-in invalidates
            # their old sessions for good.
            user_is_locked = True
    # If the user's row is locked, also limit how long the signal's receivers wait for it.
    limit = transactions.atomic_with_lock_timeout(alias) if user_is_locked else nullcontext()
    with _logging_errors(account), limit:
        signals.send_signal(signals.account_disconnected, account, reason="dead")


@contextmanager
def _logging_errors(account: SchoolSoftAccount) -> Iterator[None]:
    """Log and suppress any exception from a block of code that signs a user out.

    A failed sign-out does no harm, because the user's tokens are already erased. The authentication
    backend therefore refuses their sessions, and the schoolsoft_refresh command corrects their
    groups.
    """
    try:
        yield
    except Exception:
        logger.exception("Could not end the sessions and groups of account %s.", account.pk)


def _end_sessions(account: SchoolSoftAccount) -> None:
    """Lock the user's row, and end their sessions unless their account is active again.

    It is active again if they have signed in since its tokens were erased.
    """
    users.lock_user(account.user_id)
    if not SchoolSoftAccount.rows().filter(user=account.user_id, state=Lifecycle.ACTIVE).exists():
        for user in users.all_users().filter(pk=account.user_id):
            sessions.invalidate_sessions(user)


@receiver(class_prepared)
def watch_deletions(sender: type[Model], **kwargs: object) -> None:
    """If `sender` is an account model, make deleting one of its rows call end_grant().

    This runs for every model class, because Django sends post_delete with a proxy model as the
    sender. Each proxy therefore needs its own receiver.
    """
    if issubclass(sender, SchoolSoftAccount):
        post_delete.connect(_end_deleted_account, sender)


def _end_deleted_account(instance: SchoolSoftAccount, origin: object, **kwargs: object) -> None:
    # Act only if the deletion started from an account. If it cascades from the user, end_grant()
    # could save the user who is being deleted.
    if issubclass(getattr(origin, "model", type(origin)), SchoolSoftAccount):
        end_grant(instance, "deleted")


@hide_locals
def disconnect(grant: Grant, *, keep_link: bool = False) -> None:
    """Erase a grant's tokens, and also revoke them if they are from another provider.

    If the grant is a SchoolSoft account that was attached to an existing Django user (`is_link`),
    also delete the account's row, unless `keep_link` is True. Raise RevocationFailed if a provider
    does not confirm the revocation.
    """
    if isinstance(grant, SchoolSoftAccount):
        if _erase_account(grant, keep_link):
            end_grant(grant, "disconnected")
        return
    before = _erase_connection(grant)
    if before and (before.access_token or not before.is_readable):
        _revoke(before, before.refresh_token, before.access_token)


def _erase_account(account: SchoolSoftAccount, keep_link: bool) -> bool:
    """Erase an account's tokens. Return False if its row no longer exists."""
    with transaction.atomic(using=account.row.db):
        users.lock_user(account.user_id)
        if not account.row.update(**account.erased_fields(Lifecycle.DISCONNECTED)):
            return False
        account.refresh_from_db(from_queryset=account.rows().select_related("user"))
        if account.is_link and not keep_link:
            account.row.delete()
    return True


def _erase_connection(connection: G) -> G | None:
    """Erase a connection's tokens, and return the row as it was before.

    Return None if the row no longer exists.
    """
    with transaction.atomic(using=connection.row.db):
        # If the view has rolled back a refresh, the tokens to revoke are the ones that it gave.
        transactions.repeat_writes(connection)
        # Lock the row with an UPDATE, so that no refresh can replace the tokens read below.
        if not connection.row.update(state=Lifecycle.DISCONNECTED):
            return None
        before = connection.row.get()
        row = connection.row.filter(revision=before.revision)
        erased = connection.erased_fields(Lifecycle.DISCONNECTED)
        # The tokens are about to be revoked, so a view's rollback must not restore them.
        transactions.durable_write(row.db, lambda: row.update(**erased))
    connection.refresh_from_db(using=row.db)
    return before


def revoke_unstored_tokens(grant: Grant, tokens: Tokens) -> None:
    """Revoke the new tokens from a refresh, if the user disconnected while it was running.

    Such tokens were never stored. If the user has since connected again, do nothing, because the
    provider might revoke their newest tokens too. A failure is logged, not raised.
    """
    if grant.server.can_revoke and not grant.row.filter(state=Lifecycle.ACTIVE).exists():
        with suppress(RevocationFailed):
            _revoke(grant, tokens.refresh_token or grant.refresh_token, tokens.access_token)


def _revoke(grant: Grant, refresh_token: str, access_token: str) -> None:
    """Revoke both tokens if the server supports that. Log and raise RevocationFailed on failure."""
    try:
        grant.require_allowed()
        server = grant.server
        if not server.can_revoke:
            return
        if not grant.is_readable:
            raise grant.reauthentication_error("No key opens the tokens.")
        for token_type, token in ("refresh_token", refresh_token), ("access_token", access_token):
            if token:
                with CircuitBreaker(server.root_url).guard(grant.user_id):
                    server.revoke(token, token_type)
    except SchoolSoftError as error:
        # Always log this as a warning, because a token that should be revoked is still valid.
        error.log_level = None
        log_failure(error, f"Could not revoke connection {grant.pk}", logging.WARNING)
        grant.row.update(last_error=RevocationFailed.__name__, last_error_at=timezone.now())
        failure = RevocationFailed(f"The tokens are erased, but not revoked. {error}")
        failure.is_logged = True
        with grant.labelling_errors():
            raise failure from error
