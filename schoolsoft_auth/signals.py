"""The app's signals. Each has SchoolSoftAccount as its sender, and passes `account` and `user`."""

from typing import Any

from django.dispatch import Signal

# Sent at every sign-in. Besides `account` and `user`, receivers get `request` and `created`.
# `created` is True at the account's first sign-in.
account_connected = Signal()

# Sent after a refresh has stored a new token.
token_refreshed = Signal()

# Sent when the tokens are erased. It passes `account`, `user` and `reason`. The reason is
# "disconnected" if someone disconnected the account, and "dead" if the tokens could no longer be
# renewed.
account_disconnected = Signal()


def send_signal(signal: Signal, account: Any, **details: object) -> None:
    """Send one of these signals for an account. An exception in a receiver is only logged."""
    sender = account._meta.concrete_model
    if signal.has_listeners(sender):  # Avoid the query for account.user if nobody listens.
        signal.send_robust(sender, account=account, user=account.user, **details)
