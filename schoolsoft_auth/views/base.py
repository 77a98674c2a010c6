"""Code shared by the SchoolSoft views and the views for other OAuth 2.0 providers."""

from typing import Any

from django.db import connections, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect

from ..redaction import hide_locals
from ..signin import pending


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


def prefetch_or_repeat_response(request: HttpRequest) -> HttpResponse | None:
    """Return a response if the browser is prefetching or repeating this callback, or else None.

    A prefetch gets a 400, and a repeat gets the same redirect as the first time. Neither must reach
    the view, because a sign-in can be finished only once.
    """
    if any("prefetch" in request.headers.get(name, "") for name in ("Sec-Purpose", "Purpose")):
        return HttpResponse(status=400)  # The browser asks again when it really navigates.
    target = pending.get_finished_url(request)
    return None if target is None else HttpResponseRedirect(target)
