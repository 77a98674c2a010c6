"""Support for both released signatures of the backend's sign_in() and finish().

The last argument is `link_to`: the local user to connect the account to, or None. One release
called it `visitor`, and passed a Visitor. Sites call and override the methods in both styles.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Literal

from django.http import HttpRequest

from ..redaction import hide_locals
from .flow import Attempt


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
    if visitor.connects:
        return attempt, visitor.user
    return attempt, None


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

    A site's override may take the user to connect either directly as `link_to` or wrapped in a
    Visitor, and by position or by keyword. It may also lack that parameter. This function passes
    what the override expects.
    """
    method = getattr(backend, name)
    parameter = _link_parameter(backend, name)
    last = link_to
    if parameter.name != "link_to":
        user = link_to or attempt.signed_in_user
        last = STRANGER if user is None else Visitor(user, connects=link_to is not None)
        # Remove the signed-in user from `attempt`, so that only the Visitor carries that user. If
        # the site's override calls super() without the Visitor, the sign-in goes on as if nobody
        # were signed in.
        attempt = dataclasses.replace(attempt, signed_in_user=None)
    if parameter.kind is not parameter.KEYWORD_ONLY:
        if _accepts(method, request, attempt, *arguments, last):
            return method(request, attempt, *arguments, last)
        if last is None:
            return method(request, attempt, *arguments)
    return method(request, attempt, *arguments, **{parameter.name: last})


def _link_parameter(backend: object, method_name: str) -> inspect.Parameter:
    """Return the parameter in which the backend's method takes `link_to` or a Visitor.

    If an override's signature shows neither, as with `**kwargs`, its base classes decide.
    """
    return next(
        parameter
        for cls in type(backend).__mro__
        if method_name in vars(cls)
        for parameter in inspect.signature(vars(cls)[method_name]).parameters.values()
        if parameter.name in ("link_to", "visitor")
        or isinstance(parameter.default, Visitor)
        or "Visitor" in str(parameter.annotation)
    )


def _accepts(method: Callable[..., Any], *arguments: object) -> bool:
    """Return whether `method` can be called with these positional arguments."""
    try:
        inspect.signature(method).bind(*arguments)
    except TypeError:
        return False
    return True
