"""What depends on a SchoolSoft account: its user, sessions, groups and profile, and its ending."""
