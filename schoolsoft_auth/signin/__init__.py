"""Signing in: from a password or an authorization code to a Django user. Start at flow.py."""
