"""The app's signals. Each has SchoolSoftAccount as its sender, and passes `account` and `user`."""

import logging
from typing import Any

from asgiref.sync import async_to_sync
from django.db import transaction
from django.dispatch import Signal

from .storage.connections import in_transaction

# Sent at every sign-in. Besides `account` and `user`, receivers get `request` and `created`.
# `created` is True at the account's first sign-in.
account_connected = Signal()

# Sent after a refresh has stored a new token.
token_refreshed = Signal()

# Sent when the tokens are erased. It passes `account`, `user`, `reason` and `forgotten`. The reason
# is "disconnected" if someone disconnected the account, and "dead" if the tokens could no longer be
# renewed. `forgotten` is True if it was `schoolsoft_refresh --forget-after` that disconnected it.
account_disconnected = Signal()

# Sent whenever the user's SchoolSoft sessions end for good, so that a site can also end what it has
# handed out itself. It can come twice for one ending.
sessions_ended = Signal()

# Sent after a sign-in or a later reading has stored a different list of children.
children_changed = Signal()


def send_signal(signal: Signal, account: Any, **details: object) -> None:
    """Send one of these signals for an account. An exception in a receiver is only logged."""
    sender = account._meta.concrete_model
    if not signal.has_listeners(sender):  # Avoid the query for account.user if nobody listens.
        return
    details |= {"account": account, "user": account.user}
    alias = account.row.db
    # A receiver's failed query would break the transaction for the other receivers and the caller.
    # So each gets a savepoint, which takes a private Django API.
    if not (in_transaction(alias) and hasattr(signal, "_live_receivers")):
        signal.send_robust(sender, **details)
        return
    receivers, async_receivers = signal._live_receivers(sender)
    for receiver in [*receivers, *map(async_to_sync, async_receivers)]:
        try:
            with transaction.atomic(using=alias):
                receiver(signal=signal, sender=sender, **details)
        except Exception:
            logging.getLogger("django.dispatch").exception("Error calling %r.", receiver)
