"""urllib3's connections, with a deadline, an idle limit, hidden queries and shared certificates.

The time-out of requests applies to each read, so a server that sends a byte a second never meets
it. These connections give each read only the time that is left of the whole call.

SchoolSoft takes passwords and tokens in the query, and tracing tools record the URL that urllib3
or http.client is given. So those get the path alone, and the query joins it at the socket.
"""

import functools
import http.client
import io
import os
import socket
import ssl
import time
from contextvars import ContextVar
from typing import Any

from requests import PreparedRequest
from requests.adapters import HTTPAdapter
from urllib3.connection import HTTPConnection, HTTPSConnection
from urllib3.util import create_urllib3_context

# Seconds. A balancer forgets idle connections without a word, and no call is ever sent twice.
MAX_IDLE = 15


class Flight:
    """What the adapter and a connection need to know of the call that is under way."""

    def __init__(self, seconds: float) -> None:
        self.hides_query, self.query = False, ""
        self.seconds = seconds
        self.end: float | None = time.monotonic() + seconds

    @property
    def has_run_out(self) -> bool:
        return self.end is not None and time.monotonic() >= self.end

    def lift_deadline(self) -> None:
        """From now on, limit each read only: a streamed body takes as long as its reader likes."""
        self.end = None

    def limit(self, sock: socket.socket) -> None:
        left = self.seconds if self.end is None else self.end - time.monotonic()
        if left <= 0:
            raise TimeoutError
        sock.settimeout(left)


# Set while one of our calls runs in this thread.
current: ContextVar[Flight] = ContextVar("schoolsoft_auth.flight")


class _Reader(io.RawIOBase):
    def __init__(self, sock: socket.socket, raw: Any) -> None:
        self.sock, self.raw, self.flight = sock, raw, current.get()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> Any:
        self.flight.limit(self.sock)
        return self.raw.readinto(buffer)

    def close(self) -> None:
        self.raw.close()
        super().close()


class _Response(http.client.HTTPResponse):
    def __init__(self, sock: socket.socket, *args: Any, **kwargs: Any) -> None:
        super().__init__(sock, *args, **kwargs)
        self.fp = io.BufferedReader(_Reader(sock, self.fp.detach()))


class _Connection(HTTPConnection):
    response_class = _Response
    used_at, head_is_next = 0.0, False

    @property
    def is_connected(self) -> bool:
        """The pool asks before it reuses a connection, and closes one that says no."""
        return time.monotonic() - self.used_at < MAX_IDLE and super().is_connected

    def putrequest(self, *args: Any, **kwargs: Any) -> None:
        super().putrequest(*args, **kwargs)
        self.head_is_next = True

    def send(self, data: Any) -> None:
        flight, is_head, self.head_is_next = current.get(), self.head_is_next, False
        if self.sock is None:
            self.connect()
        if is_head and flight.query:
            data = data.replace(b" HTTP/1.1\r\n", f"?{flight.query} HTTP/1.1\r\n".encode(), 1)
        # After a slow look-up or handshake, send nothing whose answer we would not wait for.
        flight.limit(self.sock)
        self.used_at = time.monotonic()
        super().send(data)


class _TLSConnection(_Connection, HTTPSConnection):
    def connect(self) -> None:
        usual = self.ssl_context, self.ca_certs, self.ca_cert_dir
        bundle = self.ca_certs or self.ca_cert_dir
        # urllib3 writes a client certificate into the context that it is given, and checks an https
        # proxy against `ca_certs`. With verify=False there is no bundle.
        if bundle and not self.cert_file and not (self.proxy and self.proxy.scheme == "https"):
            self.ssl_context = _trusting(bundle, os.stat(bundle).st_mtime_ns)
            self.ca_certs = self.ca_cert_dir = None
        try:
            super().connect()
        finally:
            self.ssl_context, self.ca_certs, self.ca_cert_dir = usual


@functools.lru_cache(maxsize=8)
def _trusting(bundle: str, modified: int) -> ssl.SSLContext:
    """Loading a bundle takes several times as long as the rest of a call."""
    context = create_urllib3_context()
    context.load_verify_locations(*((None, bundle) if os.path.isdir(bundle) else (bundle,)))
    return context


@functools.cache
def _ours(usual: type) -> type:
    mixin = _TLSConnection if issubclass(usual, HTTPSConnection) else _Connection
    return type(usual.__name__, (mixin, usual), {})


class Adapter(HTTPAdapter):
    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        # The pool's own class of connection depends on the scheme and on any proxy.
        pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
        usual = type(pool).ConnectionCls
        # A test's recorder puts a stand-in there, and must be given the whole URL.
        current.get().hides_query = is_real = usual.send is HTTPConnection.send
        pool.ConnectionCls = _ours(usual) if is_real else usual
        return pool

    def request_url(self, request: PreparedRequest, proxies: Any) -> str:
        url: str = super().request_url(request, proxies)
        if (flight := current.get()).hides_query:
            url, _, flight.query = url.partition("?")
        return url
