"""Keep passwords and tokens out of error reports. This module does not import Django.

Django's `sensitive_variables` is not enough, because most error reporters ignore it.
"""

import functools
import inspect
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


class Secret(str):
    """A string with a masked repr(), so that error reporters such as Sentry do not capture it."""

    def __repr__(self) -> str:
        return "'********'"


@dataclass(repr=False)
class _Arguments:
    """A function's arguments, in an object whose repr() does not show them.

    The wrapper in hide_locals() is still running when it clears a traceback, so its own local
    variables cannot be cleared. It keeps the arguments in this object instead.
    """

    args: tuple[object, ...]
    kwargs: dict[str, object]


def hide_locals(function: F) -> F:
    """Return `function`, wrapped to clear the local variables from any traceback that it raises.

    The traceback keeps its files and line numbers. Use this wherever a secret is in a variable.
    """

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        outer = sys.exception()
        given = _Arguments(args, kwargs)
        del args, kwargs
        try:
            return function(*given.args, **given.kwargs)
        except BaseException as error:
            _clear_frames(error, {id(outer)})
            raise

    async def awrapper(*args: Any, **kwargs: Any) -> Any:
        outer = sys.exception()
        given = _Arguments(args, kwargs)
        del args, kwargs
        try:
            return await function(*given.args, **given.kwargs)
        except BaseException as error:
            _clear_frames(error, {id(outer)})
            raise

    chosen = awrapper if inspect.iscoroutinefunction(function) else wrapper
    return cast(F, functools.wraps(function)(chosen))


def _clear_frames(error: BaseException | None, skip: set[int]) -> None:
    """Clear the local variables in the tracebacks of `error` and its chained exceptions.

    `skip` holds the id() of each exception to leave alone. It must include any that the caller was
    already handling. Such a traceback may hold the frame of a suspended coroutine, and clearing
    that frame would close the coroutine.
    """
    if error is not None and id(error) not in skip:
        skip.add(id(error))
        traceback.clear_frames(error.__traceback__)
        for chained in (error.__cause__, error.__context__):
            _clear_frames(chained, skip)
