import sys

from ...site.settings import *

# The Makefile installs sentry-sdk 2 in this folder.
OLD_SENTRY = f"{sys.prefix}/sentry-2"
sys.path.insert(0, OLD_SENTRY)
