"""The HTTP and OAuth code that SchoolSoft and other providers share. It does not import Django."""
