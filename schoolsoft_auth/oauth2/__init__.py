"""An optional app that connects users to other school systems through standard OAuth 2.0."""
