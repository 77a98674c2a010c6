"""What every view of ours needs."""

from typing import Any

from django.db import connections, transaction
from django.http import HttpRequest, QueryDict

from ..secrecy import confidential

REACHED = "_schoolsoft_reached_view"


class NonAtomicMixin:
    """No transaction stays open while a view waits for SchoolSoft, and no secret in its frames."""

    def setup(self, request: HttpRequest, *args: Any, **kwargs: Any) -> None:
        super().setup(request, *args, **kwargs)  # type: ignore[misc]
        vars(request)[REACHED] = True

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        view = confidential(super().as_view(**initkwargs))  # type: ignore[misc]
        for alias in connections:
            view = transaction.non_atomic_requests(using=alias)(view)
        return view


def kept_from_our_view(request: HttpRequest) -> bool:
    """Whether the request was for a view of ours, and some middleware answered instead."""
    view_class = getattr(getattr(request.resolver_match, "func", None), "view_class", object)
    return issubclass(view_class, NonAtomicMixin) and REACHED not in vars(request)


def hide_local_password(request: HttpRequest) -> QueryDict:
    """Return what was posted. Error tools report `request.POST`, and do not know this name."""
    posted = request.POST
    if "local_password" in posted:
        request.POST = posted.copy()  # type: ignore[assignment]
        request.POST["local_password"] = "********"  # type: ignore[misc]
    return posted
