"""Track whether the server accepts an access token that came without a refresh token.

When such a token is rejected, there is no refresh to confirm it, and the rejection could have come
from a faulty gateway. So nothing is erased. The grant is marked as in doubt, which makes the pages
ask for a new sign-in, until a call with the token succeeds.
"""

from django.utils import timezone

from ..exceptions import UnclearRefusal
from ..grants import Changes, Grant, Lifecycle
from ..storage import transactions


def needs_update(grant: Grant, was_accepted: bool) -> bool:
    """Return whether a reply that accepted or rejected the token starts or ends a doubt."""
    return not grant.refresh_token and was_accepted == (grant.in_doubt_since is not None)


def update(grant: Grant, was_accepted: bool) -> None:
    """Mark the grant as in doubt if its token was rejected, or clear the mark if it was accepted.

    Both the row and `grant` are changed. Nothing happens if the grant has a refresh token.
    """
    if not needs_update(grant, was_accepted):
        return
    when, error = (None, "") if was_accepted else (timezone.now(), UnclearRefusal.__name__)
    changes: Changes = {"doubted_at": when, "last_error": error, "last_error_at": when}
    row = grant.row.filter(revision=grant.revision, state=Lifecycle.ACTIVE)
    with transactions.outside_transaction(row):
        transactions.durable_write(row.db, lambda: row.update(**changes))
    vars(grant).update(changes)
