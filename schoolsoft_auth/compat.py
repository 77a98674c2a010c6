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
    """The user who is already signed in to the site when a SchoolSoft sign-in begins.

    If `connects` is True, the SchoolSoft account is attached to that user.
    """

    user: Any = None
    connects: bool = False


# The default value of the `visitor` argument: nobody is signed in.
STRANGER = Visitor()


def read_arguments(attempt: Attempt, link_to: Any, visitor: Visitor | None) -> tuple[Attempt, Any]:
    """Return `(attempt, link_to)` from the arguments of a backend's sign_in() or finish().

    Those methods take the user to connect either as `link_to`, or wrapped in a Visitor. The Visitor
    may be passed as `visitor`, or by position in place of `link_to`. Raise TypeError if the caller
    passed both arguments.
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

    A site's override may take the user to connect in its last parameter, either directly as
    `link_to` or wrapped in a Visitor, or it may lack that parameter. This function passes what the
    override expects.
    """
    method, last = getattr(backend, name), link_to
    if _expects_visitor(backend, name):
        user = link_to or attempt.signed_in_user
        last = STRANGER if user is None else Visitor(user, connects=link_to is not None)
        # Remove the signed-in user from `attempt`, so that only the Visitor carries that user. If
        # the site's override calls super() without the Visitor, the sign-in goes on as if nobody
        # were signed in.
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
