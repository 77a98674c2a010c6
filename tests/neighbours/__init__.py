"""The app beside real packages. Each folder is a site; `make test-neighbours` runs them."""
