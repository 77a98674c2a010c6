"""What the views of both apps share."""

from typing import Any

from django.db import connections, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect, QueryDict

from ..secrecy import confidential
from ..signin import callbacks


class NonAtomicMixin:
    """No transaction stays open while a view waits for SchoolSoft, and no secret in its frames."""

    # The route where a form that was refused as stale can be filled in again, if it has a page.
    form_route = ""

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        view = confidential(super().as_view(**initkwargs))  # type: ignore[misc]
        for alias in connections:
            view = transaction.non_atomic_requests(using=alias)(view)
        return view


def our_form_view(request: HttpRequest) -> type[NonAtomicMixin] | None:
    """Return the class of the view that this request was posted to, if it is a form of ours."""
    view = getattr(request.resolver_match, "func", None)
    view_class: Any = getattr(view, "view_class", object)
    is_form = request.method == "POST" and not getattr(view, "csrf_exempt", False)
    return view_class if is_form and issubclass(view_class, NonAtomicMixin) else None


def hide_local_password(request: HttpRequest) -> QueryDict:
    """Return what was posted. Error tools report `request.POST`, and do not know this name."""
    posted = request.POST
    if "local_password" in posted:
        request.POST = posted.copy()  # type: ignore[assignment]
        request.POST["local_password"] = "********"  # type: ignore[misc]
    return posted


def answer_without_finishing(request: HttpRequest) -> HttpResponse | None:
    """Answer a callback that must not use its sign-in up: a prefetch, or one that is done."""
    if any("prefetch" in request.headers.get(name, "") for name in ("Sec-Purpose", "Purpose")):
        return HttpResponse(status=400)  # The browser drops a failed prefetch, and asks again.
    target = callbacks.finished(request)
    return None if target is None else HttpResponseRedirect(target)
