"""Each is sent with `SchoolSoftAccount` as the sender, and `account` and `user`."""

from django.dispatch import Signal

# At every sign-in. Also gets `request` and `created`.
account_connected = Signal()

# After the new token is stored.
token_refreshed = Signal()

# Also gets `reason`: "disconnected", or "dead" when the grant can no longer be renewed.
account_disconnected = Signal()
