"""Log the cause of each failure once, at a level that tells faults from expected refusals."""

import logging

from .exceptions import SchoolSoftError

logger = logging.getLogger("schoolsoft_auth")


def log_failure(error: SchoolSoftError, what_failed: str, level: int | None = None) -> None:
    """Log `what_failed` followed by the error's cause, unless this error has already been logged.

    The level is `error.log_level` if that is set, or else `level`. If neither is set, it is WARNING
    for a 5xx error, and INFO for the rest, such as a visitor who must sign in.
    """
    if not error.is_logged:
        error.is_logged = True
        default = logging.WARNING if error.status >= 500 else logging.INFO
        logger.log(error.log_level or level or default, "%s: %s", what_failed, cause_of(error))


def cause_of(error: SchoolSoftError) -> str:
    """Return the error's class and text, on one line. It contains no secret."""
    return " ".join(f"{type(error).__name__}. {error}".split())
