"""Keep secrets out of error reports, whichever tool makes them. No Django here.

Django's `sensitive_variables` is only a request, which most error tools ignore.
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
    """Text that a tool does not see when it lists the variables of a frame that is running."""

    def __repr__(self) -> str:
        return "'********'"


@dataclass(repr=False)
class _Arguments:
    """Out of sight while the wrapper's own frame, which cannot be cleared, is running."""

    args: tuple[object, ...]
    kwargs: dict[str, object]


def confidential(function: F) -> F:
    """Let an exception leave `function` with its files and lines, and no local variables."""

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        outer, given = sys.exception(), _Arguments(args, kwargs)
        del args, kwargs
        try:
            return function(*given.args, **given.kwargs)
        except BaseException as error:
            _clear(error, {id(outer)})
            raise

    async def awrapper(*args: Any, **kwargs: Any) -> Any:
        outer, given = sys.exception(), _Arguments(args, kwargs)
        del args, kwargs
        try:
            return await function(*given.args, **given.kwargs)
        except BaseException as error:
            _clear(error, {id(outer)})
            raise

    chosen = awrapper if inspect.iscoroutinefunction(function) else wrapper
    return cast(F, functools.wraps(function)(chosen))


def _clear(error: BaseException | None, done: set[int]) -> None:
    # What the caller was already handling is left: clearing its frames would end its coroutines.
    if error is not None and id(error) not in done:
        done.add(id(error))
        traceback.clear_frames(error.__traceback__)
        for linked in (error.__cause__, error.__context__):
            _clear(linked, done)
