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
    """Let a view run only with a valid token, and with `cookies=True` a cookie session too."""
    if view is None:
        return lambda view: _guard(view, cookies)
    return _guard(view, cookies)


def ready(request: Any, cookies: bool) -> None:
    request.schoolsoft.token()
    page_cache.note_use(request)
    if cookies:
        request.schoolsoft.cookies()


async def aready(request: Any, cookies: bool) -> None:
    await request.schoolsoft.atoken()
    page_cache.note_use(request)
    if cookies:
        await request.schoolsoft.acookies()


def _guard(view: Any, cookies: bool) -> Any:
    # The middleware reads the mark and does the work early, outside ATOMIC_REQUESTS. The wrapper
    # is the guard, and holds even where the mark is lost or the user is not known until later.
    def wrapper(request: Any, *args: Any, **kwargs: Any) -> Any:
        ready(request, cookies)
        page_cache.allow_if_public(response := view(request, *args, **kwargs))
        return response

    async def awrapper(request: Any, *args: Any, **kwargs: Any) -> Any:
        await aready(request, cookies)
        page_cache.allow_if_public(response := await view(request, *args, **kwargs))
        return response

    guarded: Any = functools.wraps(view)(awrapper if iscoroutinefunction(view) else wrapper)
    guarded.schoolsoft_cookies = cookies
    return guarded
