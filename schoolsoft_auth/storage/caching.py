"""Django's cache, for things that a sign-in can do without."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from django.utils.crypto import salted_hmac

logger = logging.getLogger("schoolsoft_auth")


def key(kind: str, *parts: object) -> str:
    """Return a key that is valid in every backend, and names nobody."""
    digest = salted_hmac("schoolsoft_auth.cache", repr(parts), algorithm="sha256").hexdigest()
    return f"schoolsoft_auth:{kind}:{digest[:32]}"


@contextmanager
def optional() -> Iterator[None]:
    """Log a failing cache and carry on. Each backend has exceptions of its own."""
    try:
        yield
    except Exception as error:
        logger.warning("The cache failed (%s); carrying on without it.", type(error).__name__)
