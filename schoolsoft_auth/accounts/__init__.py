"""Keep the Django user, sessions, groups and profile in step with a SchoolSoft account."""
