"""Success messages that only the user who caused them may read.

Django keeps messages in a cookie of their own, so one that no page has shown yet would outlast the
session, and reach the next person at the same browser.
"""

from django.contrib import messages
from django.contrib.auth.signals import user_logged_out
from django.dispatch import receiver
from django.http import HttpRequest

# The session key for the texts of the messages that the app has added.
NOTICES = "_schoolsoft_notices"


def add_notice(request: HttpRequest, text: str) -> None:
    """Add a success message that is dropped if the user leaves before a page has shown it."""
    messages.success(request, text, fail_silently=True)
    request.session[NOTICES] = sorted({*request.session.get(NOTICES, []), text})


@receiver(user_logged_out)
def drop_notices(request: HttpRequest | None, **kwargs: object) -> None:
    """Drop the messages that add_notice() has added in this session, and keep all others."""
    ours = getattr(request, "session", {}).get(NOTICES)
    if request is not None and ours:
        for message in list(messages.get_messages(request)):
            if str(message) not in ours:
                messages.add_message(
                    request, message.level, message.message, message.extra_tags or ""
                )
