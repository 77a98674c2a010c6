"""SchoolSoft's AuthV2 protocol: its requests and replies. This package does not import Django."""
