"""Sign in to a Django site with a SchoolSoft account, and keep a working line to SchoolSoft."""
