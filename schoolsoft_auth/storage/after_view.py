"""A queue of work that the middleware runs after the view, when its transaction has ended.

Django's on_commit() does not fit, because this work must also happen after a rollback. The queue
also knows which renewals the view has left running, and keeps the request open until they end.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from django.core.signals import request_finished
from django.dispatch import receiver

from ..redaction import hide_locals
from .connections import ConnectionState

Callback = Callable[[], object]

# `queue` is the Queue of the request that this thread has last served. Django runs all of a
# request's sync code in one thread, also under ASGI, and that includes `request_finished`.
_thread = threading.local()


class Queue:
    """The callbacks for one request. The threads that its view starts may add to it too."""

    def __init__(self) -> None:
        self._callbacks: list[tuple[ConnectionState, Callback, object]] = []
        # There is one event for each renewal that has begun. It is set when that renewal ends.
        self.renewals: list[threading.Event] = []
        self._is_open = True
        self._lock = threading.Lock()

    def add(self, alias: str, callback: Callback, key: object = None) -> bool:
        """Add a callback that uses the database `alias`. Return False if the request is over."""
        with self._lock:
            if self._is_open:
                self._callbacks.append((ConnectionState.capture(alias), callback, key))
            return self._is_open

    def callbacks_for(self, key: object) -> list[Callback]:
        """Return the callbacks that were added with `key`, in order."""
        return [callback for _, callback, its_key in self._callbacks if its_key == key]

    def close(self) -> bool:
        """Stop accepting callbacks, and return whether run() has anything to do."""
        with self._lock:
            self._is_open = False
        return bool(self._callbacks) or not all(renewal.is_set() for renewal in self.renewals)

    @hide_locals
    def run(self) -> None:
        """Stop accepting callbacks, and run the queued ones in the order that they were added.

        If one raises an exception, the rest still run before it propagates, because a later
        callback may have a new token to store. Call this in the request's own thread.
        """
        self.close()
        _thread.queue = self
        with ExitStack() as stack:
            for state, callback, _ in reversed(self._callbacks):
                stack.callback(state.same_schema()(callback))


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


@contextmanager
def renewing(queue: Queue | None) -> Iterator[None]:
    """Do the same as using(), and keep the queue's request from finishing during the block."""
    has_ended = threading.Event()
    if queue is not None:
        queue.renewals.append(has_ended)
    try:
        with using(queue):
            yield
    finally:
        has_ended.set()


def defer(alias: str, callback: Callback, key: object = None) -> bool:
    """Queue `callback` to run after the view. Return False, queueing nothing, outside a request."""
    queue = current.get()
    return queue is not None and queue.add(alias, callback, key)


def defer_or_run(alias: str, callback: Callback) -> None:
    """Queue `callback` to run after the view, or run it now outside a request."""
    if not defer(alias, callback):
        callback()


@receiver(request_finished)
def _wait_for_renewals(**kwargs: object) -> None:
    """Wait for the renewals that a cancelled or timed-out view has left running in other threads.

    An ASGI server that is stopping waits for its requests, but not for threads. It would otherwise
    exit before the new token is stored. The response has already been sent, so it is not delayed.
    """
    if queue := vars(_thread).pop("queue", None):
        for renewal in queue.renewals:
            renewal.wait()
