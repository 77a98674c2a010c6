"""From a user to a response. Start at calls.py."""
