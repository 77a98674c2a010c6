"""Track whether the server accepts an access token that came without a refresh token.

If such a token is rejected, it is not erased. The rejection could have come from a faulty gateway,
and no refresh is possible to confirm it. The grant is marked as "in doubt" instead, so that the
app's pages ask the user to sign in again. The next call that succeeds with the token clears the
mark.
"""

from django.utils import timezone

from ..exceptions import UnclearRefusal
from ..grants import Changes, Grant
from ..storage import transactions


def needs_update(grant: Grant, was_accepted: bool) -> bool:
    """Return whether to change the grant's "in doubt" mark after an HTTP request.

    The mark means that the access token may no longer work. It is set when the server rejects the
    token, and cleared when the server accepts it. A grant that has a refresh token is never marked
    here, because a refresh will show whether it works.
    """
    return not grant.refresh_token and was_accepted == (grant.in_doubt_since is not None)


def update(grant: Grant, was_accepted: bool) -> None:
    """Set `doubted_at` if the server rejected the access token, or clear it if it was accepted.

    Both the database row and the `grant` instance are changed. Nothing happens if the grant has a
    refresh token.
    """
    if not needs_update(grant, was_accepted):
        return
    if was_accepted:
        when = None
        error = ""
    else:
        when = timezone.now()
        error = UnclearRefusal.__name__
    changes: Changes = {"doubted_at": when, "last_error": error, "last_error_at": when}
    row = grant.unchanged_row
    with transactions.outside_transaction(row):
        transactions.durable_write(row.db, lambda: row.update(**changes))
    grant.set_stored(changes)
