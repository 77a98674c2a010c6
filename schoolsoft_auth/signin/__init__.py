"""From a password or a code to a user and a session. Start at flow.py."""
