"""A queue of work that the middleware runs after the view, when its transaction has ended.

Django's on_commit() does not fit, because this work must also happen after a rollback.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from ..redaction import hide_locals
from .connections import ConnectionState

Callback = Callable[[], object]


class Queue:
    """The callbacks for one request. The threads that its view starts may add to it too."""

    def __init__(self) -> None:
        self._callbacks: list[tuple[ConnectionState, Callback]] = []
        self._is_open, self._lock = True, threading.Lock()

    def add(self, alias: str, callback: Callback) -> bool:
        """Add a callback that uses the database `alias`. Return False if the request is over."""
        with self._lock:
            if self._is_open:
                self._callbacks.append((ConnectionState.capture(alias), callback))
            return self._is_open

    def close(self) -> bool:
        """Stop accepting callbacks, and return whether there are any to run."""
        with self._lock:
            self._is_open = False
            return bool(self._callbacks)

    @hide_locals
    def run(self) -> None:
        """Stop accepting callbacks, and run the queued ones in the order that they were added.

        If one raises an exception, the rest still run before it propagates, because a later
        callback may have a new token to store.
        """
        self.close()
        with ExitStack() as stack:
            for state, callback in reversed(self._callbacks):
                stack.callback(state.same_tenant()(callback))


# The queue of the request that is being handled, or None outside a request.
current: ContextVar[Queue | None] = ContextVar("schoolsoft_auth.after_view", default=None)


@contextmanager
def using(queue: Queue | None) -> Iterator[None]:
    """Make defer() add to `queue` during the block."""
    previous = current.set(queue)
    try:
        yield
    finally:
        current.reset(previous)


def defer(alias: str, callback: Callback) -> bool:
    """Queue `callback` to run after the view. Return False, queueing nothing, outside a request."""
    queue = current.get()
    return queue is not None and queue.add(alias, callback)
