"""Enforce one deadline for a whole HTTP call, by shutting its socket down from another thread.

The timeout in requests applies to each read, so a server that sends one byte per second never
triggers it. The refresh lock depends on calls ending in time.
"""

import functools
import math
import os
import socket
import threading
import time
from contextlib import suppress
from typing import Any


class Deadline:
    """The time by which one HTTP request must end."""

    def __init__(self, seconds: float) -> None:
        self.ends_at = time.monotonic() + seconds
        # This becomes True when the deadline shuts the socket down. The caller must check it,
        # because a reply that was cut off can look complete.
        self.was_enforced = False
        self._watchdog = _get_watchdog(os.getpid())

    @property
    def has_passed(self) -> bool:
        """Whether the time for the HTTP request has run out."""
        return self.was_enforced or time.monotonic() >= self.ends_at

    def watch(self, sock: Any) -> None:
        """Shut `sock` down at the deadline, unless cancel() is called first."""
        self._watchdog.add(self, sock)

    def cancel(self) -> None:
        """Stop watching the socket."""
        self._watchdog.remove(self)


class _Watchdog:
    """One thread that enforces the deadlines of all the HTTP requests in a process.

    That is faster than starting a timer thread for each request.
    """

    def __init__(self) -> None:
        self.sockets: dict[Deadline, socket.socket] = {}
        self.changed = threading.Condition()
        self.wakes_at = math.inf
        threading.Thread(target=self.run, name="schoolsoft-deadlines", daemon=True).start()

    def add(self, deadline: Deadline, sock: Any) -> None:
        # Keep a duplicate of the socket's file descriptor. The original becomes invalid when the
        # socket is wrapped in TLS or closed, and its number may be reused. Shutting it down at the
        # deadline could then cut off another connection.
        duplicate = socket.socket(fileno=socket.dup(sock.fileno()))
        with self.changed:
            self.remove(deadline)
            self.sockets[deadline] = duplicate
            if deadline.ends_at < self.wakes_at:
                self.changed.notify()

    def remove(self, deadline: Deadline) -> None:
        with self.changed:
            if duplicate := self.sockets.pop(deadline, None):
                duplicate.close()

    def run(self) -> None:
        with self.changed:
            while True:
                for deadline in [each for each in self.sockets if each.has_passed]:
                    deadline.was_enforced = True
                    with suppress(OSError):
                        self.sockets[deadline].shutdown(socket.SHUT_RDWR)
                    self.remove(deadline)
                self.wakes_at = min((each.ends_at for each in self.sockets), default=math.inf)
                self.changed.wait(min(self.wakes_at - time.monotonic(), threading.TIMEOUT_MAX))


@functools.cache
def _get_watchdog(pid: int) -> _Watchdog:
    """Return this process's watchdog, which enforces the deadlines of HTTP calls.

    The result is cached by `pid`, because the watchdog's thread does not survive a fork.
    """
    return _Watchdog()
