"""Calling SchoolSoft as a user, and keeping their tokens and cookies fresh. Start at client.py."""
