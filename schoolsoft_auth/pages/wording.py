"""Word one of the app's exceptions for the visitor, in the visitor's language."""

import math

from django.utils.translation import gettext, ngettext

from ..exceptions import RateLimited, SchoolSoftError, Throttled


def message_for(error: SchoolSoftError) -> str:
    """Return the error's translated message, with the time to wait if that is known."""
    if error.message == Throttled.message:
        minutes = _minutes_to_wait(error)
        # The wrong passwords may have been spread out, so the whole window is only an upper limit.
        text = ngettext(
            "Too many wrong passwords. Try again in at most %d minute.",
            "Too many wrong passwords. Try again in at most %d minutes.",
            minutes,
        )
        return text % minutes
    if isinstance(error, RateLimited):
        return f"{gettext(error.message)} {when_to_retry(error)}"
    return with_real_wait(gettext(error.message), error)


def with_real_wait(text: str, error: SchoolSoftError) -> str:
    """Return a translated text, with "in a minute" corrected if the server has asked for longer."""
    if _minutes_to_wait(error) == 1:
        return text
    return text.replace(gettext("Try again in a minute."), when_to_retry(error))


def when_to_retry(error: SchoolSoftError) -> str:
    """Return the translated sentence that says how long the server has asked the site to wait."""
    minutes = _minutes_to_wait(error)
    return ngettext("Try again in %d minute.", "Try again in %d minutes.", minutes) % minutes


def _minutes_to_wait(error: SchoolSoftError) -> int:
    return math.ceil(error.retry_after / 60)
