"""End a grant, and with it the sessions and group memberships that it gave.

There is one function for each ending: a disconnect, the death of the tokens, and the deletion of
the account's row. A connection to another provider gives no sessions or groups.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from django.db import OperationalError, transaction
from django.db.models import Model
from django.db.models.signals import class_prepared, post_delete
from django.dispatch import receiver

from .. import signals
from ..grants import Grant, Lifecycle
from ..models import SchoolSoftAccount
from ..redaction import hide_locals
from ..storage import after_view, transactions
from . import groups, revocation, sessions, users

logger = logging.getLogger("schoolsoft_auth")


@hide_locals
def disconnect(grant: Grant, *, forgotten: bool = False) -> None:
    """Erase a grant's tokens, and sign its user out or revoke the tokens at their provider.

    If the grant is a SchoolSoft account that was attached to an existing Django user (`is_link`),
    also delete the account's row. The row is kept if the user is `forgotten` by --forget-after, or
    their next SchoolSoft sign-in would create a second user.

    Raise RevocationFailed if a provider does not confirm the revocation.
    """
    if not isinstance(grant, SchoolSoftAccount):
        revocation.erase_and_revoke(grant)
    elif _erase_account(grant, keep_link=forgotten):
        with _logging_errors(grant):
            transactions.durable_write(grant.row.db, lambda: _withdraw_access(grant))
        _announce(grant, "disconnected", forgotten)


def end_dead(grant: Grant) -> None:
    """Sign out a user whose tokens have been erased because they could not be renewed."""
    if not isinstance(grant, SchoolSoftAccount):
        return
    # The caller is about to raise ReauthenticationRequired. In a view, that rolls back the
    # transaction, which would undo our changes. So make them after the view.
    if not after_view.defer(grant.row.db, lambda: _end_if_still_dead(grant)):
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
    end_dead(grant)
    return True


@receiver(class_prepared)
def watch_deletions(sender: type[Model], **kwargs: object) -> None:
    """If `sender` is an account model, make deleting one of its rows sign the user out.

    This runs for every model class, because Django sends post_delete with a proxy model as the
    sender. Each proxy therefore needs its own receiver.
    """
    if issubclass(sender, SchoolSoftAccount):
        post_delete.connect(_end_deleted_account, sender)


def _end_deleted_account(instance: Model, origin: object, **kwargs: object) -> None:
    # Django knows a sender by its id(), which another model can get from a discarded test model.
    if not isinstance(instance, SchoolSoftAccount):
        return
    # Act only if the deletion started from an account. If it cascades from the user, the sign-out
    # could save the user who is being deleted.
    if issubclass(getattr(origin, "model", type(origin)), SchoolSoftAccount):
        _withdraw_access(instance)
        signals.send_signal(signals.sessions_ended, instance)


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
    """Withdraw the user's group memberships and sessions, and send the signals.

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
        _announce(account, "dead")


def _announce(account: SchoolSoftAccount, reason: str, forgotten: bool = False) -> None:
    signals.send_signal(signals.sessions_ended, account)
    signals.send_signal(signals.account_disconnected, account, reason=reason, forgotten=forgotten)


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
