"""Erase the tokens of a connection to another provider, and revoke them there."""

import logging
from contextlib import suppress

from django.db import transaction
from django.utils import timezone

from ..circuit_breaker import CircuitBreaker
from ..exceptions import RevocationFailed, SchoolSoftError
from ..grants import G, Grant, Lifecycle
from ..http.parsing import Tokens
from ..logs import log_failure
from ..storage import transactions


def erase_and_revoke(connection: Grant) -> None:
    """Erase a connection's tokens. Raise RevocationFailed if the provider does not revoke them."""
    before = _erase_connection(connection)
    if before and (before.access_token or not before.is_readable):
        _revoke(before, before.refresh_token, before.access_token)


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
