"""Word one of the app's exceptions for the visitor, in the visitor's language."""

import math

from django.utils.translation import gettext, ngettext

from .exceptions import RateLimited, SchoolSoftError, Throttled


def message_for(error: SchoolSoftError) -> str:
    """Return the error's translated message, with the time to wait if that is known."""
    minutes = math.ceil(error.retry_after / 60)
    if error.message == Throttled.message:
        # The wrong passwords may have been spread out, so the whole window is only an upper limit.
        text = ngettext(
            "Too many wrong passwords. Try again in at most %d minute.",
            "Too many wrong passwords. Try again in at most %d minutes.",
            minutes,
        )
        return text % minutes
    if isinstance(error, RateLimited):
        wait = ngettext("Try again in %d minute.", "Try again in %d minutes.", minutes)
        return f"{gettext(error.message)} {wait % minutes}"
    return gettext(error.message)
