"""One deadline for a whole HTTP call.

The time-out of requests applies to each read, so a server that sends a byte a second never meets
it. These connections give each read only the time that is left.
"""

import functools
import http.client
import io
import socket
import time
from contextvars import ContextVar
from typing import Any

from requests.adapters import HTTPAdapter


class Deadline:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.end: float | None = time.monotonic() + seconds

    def lift(self) -> None:
        """From now on, limit each read only: a streamed body takes as long as its reader likes."""
        self.end = None

    def apply(self, sock: socket.socket) -> None:
        left = self.seconds if self.end is None else self.end - time.monotonic()
        if left <= 0:
            raise TimeoutError
        sock.settimeout(left)


# Set while one of our calls runs in this thread.
current: ContextVar[Deadline] = ContextVar("schoolsoft_auth.deadline")


class _Reader(io.RawIOBase):
    def __init__(self, sock: socket.socket, raw: Any) -> None:
        self.sock, self.raw, self.deadline = sock, raw, current.get()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> Any:
        self.deadline.apply(self.sock)
        return self.raw.readinto(buffer)

    def close(self) -> None:
        self.raw.close()
        super().close()


class _Response(http.client.HTTPResponse):
    def __init__(self, sock: socket.socket, *args: Any, **kwargs: Any) -> None:
        super().__init__(sock, *args, **kwargs)
        self.fp = io.BufferedReader(_Reader(sock, self.fp.detach()))


class _Connection(http.client.HTTPConnection):
    response_class = _Response

    def send(self, data: Any) -> None:
        if self.sock is None:
            self.connect()
        # After a slow look-up or handshake, send nothing whose answer we would not wait for.
        current.get().apply(self.sock)
        super().send(data)


@functools.cache
def _with_deadline(connection_class: type) -> type:
    return type(connection_class.__name__, (connection_class, _Connection), {})


class DeadlineAdapter(HTTPAdapter):
    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        # The pool's own class of connection depends on the scheme and on any proxy.
        pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
        pool.ConnectionCls = _with_deadline(type(pool).ConnectionCls)
        return pool
