"""End a grant: after a disconnect, a refused refresh or the deletion of its row."""

import logging
from contextlib import suppress
from typing import Literal

from django.db import transaction
from django.db.models.signals import post_delete
from django.dispatch import receiver
from django.utils import timezone

from .. import signals
from ..circuit_breaker import CircuitBreaker
from ..exceptions import RevocationFailed, SchoolSoftError
from ..grants import G, Grant, Lifecycle
from ..http.parsing import Tokens
from ..models import SchoolSoftAccount
from ..redaction import hide_locals
from ..storage import transactions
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
    try:
        transactions.durable_write(grant.row.db, lambda: _withdraw_access(grant))
    except Exception:
        # Raise to abort a deletion. Otherwise logging is enough: the account's row remains and is
        # inactive, so its sessions are refused and the schoolsoft_refresh command corrects the
        # user's groups.
        if reason == "deleted":
            raise
        logger.exception("Could not end the sessions and groups of account %s.", grant.pk)
    if reason != "deleted":
        signals.send_signal(signals.account_disconnected, grant, reason=reason)


def _withdraw_access(account: SchoolSoftAccount) -> None:
    """End the user's sessions and group memberships, unless they have signed in again since."""
    accounts = SchoolSoftAccount.rows().filter(user=account.user_id)
    with transaction.atomic(using=accounts.db):
        users.lock_user(account.user_id)
        if not accounts.filter(state=Lifecycle.ACTIVE).exists():
            for user in users.all_users().filter(pk=account.user_id):
                sessions.invalidate_sessions(user)
                groups.sync_groups(account)


@receiver(post_delete, sender=SchoolSoftAccount)
def _end_deleted_account(instance: SchoolSoftAccount, origin: object, **kwargs: object) -> None:
    # Skip a deletion that cascades from the user, because that user must not be saved again.
    if getattr(origin, "model", type(origin)) is SchoolSoftAccount:
        end_grant(instance, "deleted")


@hide_locals
def disconnect(grant: Grant) -> None:
    """Erase a grant's tokens. For a Connection to another provider, also revoke them there.

    Raise RevocationFailed if the provider does not confirm the revocation.
    """
    if isinstance(grant, SchoolSoftAccount):
        if _erase_account(grant):
            end_grant(grant, "disconnected")
    elif (before := _erase_connection(grant)) and (before.access_token or not before.is_readable):
        _revoke(before, before.refresh_token, before.access_token)


def _erase_account(account: SchoolSoftAccount) -> bool:
    """Erase an account's tokens. Return False if its row no longer exists.

    Also delete the row if the account was attached to an existing Django user (`is_link`).
    """
    with transaction.atomic(using=account.row.db):
        users.lock_user(account.user_id)
        if not account.row.update(**account.erased_fields(Lifecycle.DISCONNECTED)):
            return False
        account.refresh_from_db(from_queryset=account.rows().select_related("user"))
        if account.is_link:
            account.row.delete()
    return True


def _erase_connection(connection: G) -> G | None:
    """Erase a connection's tokens, and return the row as it was before.

    Return None if the row no longer exists.
    """
    with transaction.atomic(using=connection.row.db):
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
    """Revoke the tokens from a refresh that finished after the grant was disconnected.

    Skip this if the user has connected again, because the provider might then revoke their new
    tokens too. A failure is logged, not raised.
    """
    if grant.server.can_revoke and not grant.row.filter(state=Lifecycle.ACTIVE).exists():
        with suppress(RevocationFailed):
            _revoke(grant, tokens.refresh_token or grant.refresh_token, tokens.access_token)


def _revoke(grant: Grant, refresh_token: str, access_token: str) -> None:
    """Revoke both tokens if the server supports that. Log and raise RevocationFailed on failure."""
    try:
        grant.require_allowed()
        if not (server := grant.server).can_revoke:
            return
        if not grant.is_readable:
            raise grant.reauthentication_error("No key opens the tokens.")
        for token_type, token in ("refresh_token", refresh_token), ("access_token", access_token):
            if token:
                with CircuitBreaker(server.root_url).guard(grant.user_id):
                    server.revoke(token, token_type)
    except SchoolSoftError as error:
        logger.warning("Could not revoke connection %s: %s", grant.pk, error)
        grant.row.update(last_error=RevocationFailed.__name__, last_error_at=timezone.now())
        with grant.labelling_errors():
            raise RevocationFailed(f"The tokens are erased, but not revoked. {error}") from error
