"""Load the parts of a page one by one, so that a failure leaves the rest of the page."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from django.conf import settings
from django.utils.translation import gettext, ngettext

from schoolsoft_auth.exceptions import NotAllowed, ProtocolError, SchoolSoftError, Unavailable

logger = logging.getLogger(__name__)


class Part(NamedTuple):
    """The data for one part of a page. If it could not be loaded, `advice` is a sentence."""

    data: Any = None
    advice: str = ""


class PartLoader:
    """Loads one page's parts. After a time-out it skips the rest, so the visitor waits once.

    A renewal that is due adds a wait of its own: one for a token that has nearly expired, and one
    for cookies over two hours old. When it times out, the client goes on with the old credentials
    and raises nothing, so the loader cannot skip the call that follows.
    """

    def __init__(self) -> None:
        self.timed_out: Part | None = None

    def load(self, function: Callable[..., Any], *arguments: Any) -> Part:
        """Return what the function returns, as a Part. Log a failure instead of raising it.

        ReauthenticationRequired is not caught, because the middleware turns it into a login page.
        """
        if self.timed_out:
            return self.timed_out
        started = time.monotonic()
        try:
            return Part(function(*arguments))
        except (NotAllowed, ProtocolError, Unavailable) as error:
            logger.warning("%s() failed: %s", function.__name__, error)
            part = Part(advice=advice_for(error))
        if time.monotonic() - started >= getattr(settings, "SCHOOLSOFT_TIMEOUT", 10):
            self.timed_out = part
        return part


def advice_for(error: SchoolSoftError) -> str:
    """Return a sentence that tells the visitor whether to try again, and when."""
    if isinstance(error, NotAllowed):
        return gettext("Your account does not have access.")
    minutes = max(1, math.ceil(error.retry_after / 60))
    text = ngettext("Try again in a minute.", "Try again in %(minutes)d minutes.", minutes)
    return text % {"minutes": minutes}
