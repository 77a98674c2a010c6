"""SchoolSoft's AuthV2 on the wire. Nothing in this package imports Django."""
