"""Helpers for Django's cache. The app must keep working when the cache does not."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from django.utils.crypto import salted_hmac

logger = logging.getLogger("schoolsoft_auth")


def make_key(kind: str, *parts: object) -> str:
    """Return a cache key for `parts`, hashed so that it is valid anywhere and reveals no names."""
    digest = salted_hmac("schoolsoft_auth.cache", repr(parts), algorithm="sha256").hexdigest()
    return f"schoolsoft_auth:{kind}:{digest[:32]}"


@contextmanager
def ignore_cache_errors() -> Iterator[None]:
    """Log and suppress any exception in the block, since cache backends share no error class."""
    try:
        yield
    except Exception as error:
        logger.warning("The cache failed (%s); carrying on without it.", type(error).__name__)
