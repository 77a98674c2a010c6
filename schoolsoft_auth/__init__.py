"""A Django app for signing in with a SchoolSoft account, and calling SchoolSoft as that user."""
