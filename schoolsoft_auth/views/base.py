"""Code shared by the SchoolSoft views and the views for other OAuth 2.0 providers."""

from typing import Any

from django.contrib import messages
from django.contrib.auth.signals import user_logged_out
from django.db import connections, transaction
from django.dispatch import receiver
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect

from ..redaction import hide_locals
from ..signin import pending

# The session key that says that the app has added a message.
HAS_MESSAGE = "_schoolsoft_message"


class NonAtomicMixin:
    """Exempts a view from ATOMIC_REQUESTS, and hides its local variables from error reports.

    A transaction must not stay open while the view waits for SchoolSoft.
    """

    # The URL name of the page with this view's form. The CSRF failure page links to it.
    form_route = ""

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        """Return the view function, marked as non-atomic for every database."""
        view = hide_locals(super().as_view(**initkwargs))  # type: ignore[misc]
        for alias in connections:
            view = transaction.non_atomic_requests(using=alias)(view)
        # The middleware uses this attribute to replace the CSRF failure page.
        view.schoolsoft_form_route = cls.form_route
        return view


def add_message(request: HttpRequest, text: str) -> None:
    """Add a success message that is dropped if the user signs out before a page has shown it."""
    messages.success(request, text, fail_silently=True)
    request.session[HAS_MESSAGE] = True


@receiver(user_logged_out)
def _drop_messages(request: HttpRequest | None, **kwargs: object) -> None:
    # Messages are kept in a cookie of their own, so the next person would otherwise read them.
    if request is not None and HAS_MESSAGE in getattr(request, "session", ()):
        list(messages.get_messages(request))


def prefetch_or_repeat_response(request: HttpRequest) -> HttpResponse | None:
    """Return a response if the browser is prefetching or repeating this callback, or else None.

    A prefetch gets a 400, and a repeat gets the same redirect as the first time. Neither must reach
    the view, because a sign-in can be finished only once.
    """
    if any("prefetch" in request.headers.get(name, "") for name in ("Sec-Purpose", "Purpose")):
        return HttpResponse(status=400)  # The browser asks again when it really navigates.
    target = pending.get_finished_url(request)
    return None if target is None else HttpResponseRedirect(target)
