from ...site.settings import *

# The Makefile puts sentry-sdk 2 on this site's PYTHONPATH.
OLD_SENTRY = True
