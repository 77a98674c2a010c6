"""Word one of the app's exceptions for the visitor, in the visitor's language."""

import math

from django.utils.translation import gettext, ngettext

from .exceptions import RateLimited, SchoolSoftError


def message_for(error: SchoolSoftError) -> str:
    """Return the error's translated message, followed by the wait if the server asked for one."""
    message = gettext(error.message)
    if not isinstance(error, RateLimited):
        return message
    minutes = math.ceil(error.retry_after / 60)
    wait = ngettext("Try again in %d minute.", "Try again in %d minutes.", minutes) % minutes
    return f"{message} {wait}"
