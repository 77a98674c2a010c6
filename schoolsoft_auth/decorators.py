"""The decorator for views that need a signed-in user with working SchoolSoft credentials."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, overload

from asgiref.sync import iscoroutinefunction

from .tokens import page_cache

View = TypeVar("View", bound=Callable[..., Any])


@overload
def schoolsoft_required(view: View, /) -> View: ...
@overload
def schoolsoft_required(*, cookies: bool = False) -> Callable[[View], View]: ...
def schoolsoft_required(view: Any = None, /, *, cookies: bool = False) -> Any:
    """Return the view, wrapped so that it runs only when the user has a valid access token.

    With `cookies=True`, the user must have fresh session cookies too. If the credentials are
    missing or cannot be renewed, the wrapper raises a SchoolSoftError, which the middleware turns
    into a redirect or an error page.
    """
    if view is None:
        return lambda view: _wrap(view, cookies)
    return _wrap(view, cookies)


def ensure_credentials(request: Any, cookies: bool) -> None:
    """Refresh the user's access token if it is about to expire, and mark the response private.

    If `cookies` is true, also replace missing or old SchoolSoft session cookies. Raise a
    SchoolSoftError if the user has no working credentials.
    """
    request.schoolsoft.token()
    page_cache.mark_response_private(request)
    if cookies:
        request.schoolsoft.cookies()


async def aensure_credentials(request: Any, cookies: bool) -> None:
    """Renew the user's credentials from async code. See ensure_credentials()."""
    await request.schoolsoft.atoken()
    page_cache.mark_response_private(request)
    if cookies:
        await request.schoolsoft.acookies()


def _wrap(view: Any, cookies: bool) -> Any:
    def wrapper(request: Any, *args: Any, **kwargs: Any) -> Any:
        ensure_credentials(request, cookies)
        response = view(request, *args, **kwargs)
        page_cache.allow_caching_if_public(response)
        return response

    async def awrapper(request: Any, *args: Any, **kwargs: Any) -> Any:
        await aensure_credentials(request, cookies)
        response = await view(request, *args, **kwargs)
        page_cache.allow_caching_if_public(response)
        return response

    wrapped: Any = functools.wraps(view)(awrapper if iscoroutinefunction(view) else wrapper)
    # This attribute tells the middleware to renew the credentials before ATOMIC_REQUESTS opens its
    # transaction. The wrapper checks them too, in case an outer decorator drops the attribute, or
    # authenticates the user after the middleware has run.
    wrapped.schoolsoft_cookies = cookies
    return wrapped
