"""Connections to standard OAuth 2.0 school systems. A site opts in through INSTALLED_APPS."""
