"""Support for both released signatures of the backend's sign_in() and finish().

The last argument is `link_to`: the local user to connect the account to, or None. One release
called it `visitor`, and passed a Visitor. Sites call and override the methods in both styles.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Literal

from django.http import HttpRequest

from .redaction import hide_locals
from .signin.flow import Attempt


@dataclasses.dataclass(frozen=True)
class Visitor:
    """The user who is signed in already, and whether to connect the account to that user."""

    user: Any = None
    connects: bool = False


# The default value of the `visitor` argument: nobody is signed in.
STRANGER = Visitor()


def read_arguments(attempt: Attempt, link_to: Any, visitor: Visitor | None) -> tuple[Attempt, Any]:
    """Return `attempt` and `link_to`, converting an old-style Visitor argument if there is one.

    The Visitor may be in `visitor` or, if passed by position, in `link_to`. Raise TypeError if the
    call passed both arguments.
    """
    if link_to is not None and visitor is not None:
        raise TypeError("Pass either link_to or visitor, not both.")
    if isinstance(link_to, Visitor):
        visitor = link_to
    if visitor is None:
        return attempt, link_to
    attempt = dataclasses.replace(attempt, signed_in_user=visitor.user)
    return attempt, visitor.user if visitor.connects else None


@hide_locals
def call(
    backend: object,
    name: Literal["sign_in", "finish"],
    request: HttpRequest | None,
    attempt: Attempt,
    *arguments: str,
    link_to: Any = None,
) -> Any:
    """Call a backend's sign_in() or finish(), and return the user that it returns.

    `link_to` is passed last, by position. If the site's override of the method expects a Visitor,
    it gets one instead. If the override has no parameter for `link_to`, a None is left out.
    """
    method, last = getattr(backend, name), link_to
    if _expects_visitor(backend, name):
        user = link_to or attempt.signed_in_user
        last = STRANGER if user is None else Visitor(user, connects=link_to is not None)
        # Remove the user from the attempt. An override that does not pass the Visitor on to super()
        # must be treated as having nobody signed in.
        attempt = dataclasses.replace(attempt, signed_in_user=None)
    if last is None and not _accepts(method, request, attempt, *arguments, last):
        return method(request, attempt, *arguments)
    return method(request, attempt, *arguments, last)


def _expects_visitor(backend: object, method_name: str) -> bool:
    """Return whether the backend's method expects a Visitor rather than `link_to`.

    If an override's signature shows neither, as with `*args`, its base classes decide.
    """
    for cls in type(backend).__mro__:
        if function := vars(cls).get(method_name):
            for parameter in inspect.signature(function).parameters.values():
                if parameter.name == "link_to":
                    return False
                if (
                    parameter.name == "visitor"
                    or isinstance(parameter.default, Visitor)
                    or "Visitor" in str(parameter.annotation)
                ):
                    return True
    return False


def _accepts(method: Callable[..., Any], *arguments: object) -> bool:
    """Return whether `method` can be called with these positional arguments."""
    try:
        inspect.signature(method).bind(*arguments)
    except TypeError:
        return False
    return True
