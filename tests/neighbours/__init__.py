"""Tests with real third-party packages. Each folder is a site; `make test-neighbours` runs them."""
