"""A requests adapter that adds a total deadline to each call and hides URL queries from tracers.

The timeout in requests applies to each read, so a server that sends one byte per second never
triggers it. This module's connections give each read only the time that is left for the whole call.

SchoolSoft takes passwords and tokens in the query string, and tracing tools record the URL that
urllib3 or http.client is given. So those two libraries get only the path, and the query is added to
the request line just before it is written to the socket.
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

# A pooled connection is closed after this many idle seconds. A load balancer may have dropped it
# silently, and a request that fails for that reason cannot safely be retried.
MAX_IDLE = 15


class CallContext:
    """The deadline and the hidden query string of the HTTP call that is in progress."""

    def __init__(self, seconds: float) -> None:
        self.hides_query, self.query = False, ""
        self.seconds = seconds
        self.deadline: float | None = time.monotonic() + seconds

    @property
    def is_past_deadline(self) -> bool:
        """Whether the time for the whole call has run out."""
        return self.deadline is not None and time.monotonic() >= self.deadline

    def remove_deadline(self) -> None:
        """Apply the timeout to each read from now on, so that a streamed body can take any time."""
        self.deadline = None

    def set_socket_timeout(self, sock: socket.socket) -> None:
        """Set the socket's timeout to the time that is left, or raise TimeoutError if none is."""
        left = self.seconds if self.deadline is None else self.deadline - time.monotonic()
        if left <= 0:
            raise TimeoutError
        sock.settimeout(left)


# transport.send() sets this while it makes a call, so that the connection classes can read it.
current_call: ContextVar[CallContext] = ContextVar("schoolsoft_auth.call")


class _DeadlineReader(io.RawIOBase):
    """Reads from a socket, shortening its timeout before each read to meet the call's deadline."""

    def __init__(self, sock: socket.socket, raw: Any) -> None:
        self.sock, self.raw, self.call = sock, raw, current_call.get()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> Any:
        self.call.set_socket_timeout(self.sock)
        return self.raw.readinto(buffer)

    def close(self) -> None:
        self.raw.close()
        super().close()


class _Response(http.client.HTTPResponse):
    def __init__(self, sock: socket.socket, *args: Any, **kwargs: Any) -> None:
        super().__init__(sock, *args, **kwargs)
        self.fp = io.BufferedReader(_DeadlineReader(sock, self.fp.detach()))


class _Connection(HTTPConnection):
    """A urllib3 connection mixin that enforces the call's deadline and MAX_IDLE.

    It also puts back the query string that Adapter.request_url() removed from the URL.
    """

    response_class = _Response
    used_at, headers_are_next = 0.0, False

    @property
    def is_connected(self) -> bool:
        """Whether the pool may reuse this connection. It may not after MAX_IDLE idle seconds."""
        return time.monotonic() - self.used_at < MAX_IDLE and super().is_connected

    def putrequest(self, *args: Any, **kwargs: Any) -> None:
        super().putrequest(*args, **kwargs)
        self.headers_are_next = True

    def send(self, data: Any) -> None:
        call, is_headers, self.headers_are_next = current_call.get(), self.headers_are_next, False
        if self.sock is None:
            self.connect()
        if is_headers and call.query:
            data = data.replace(b" HTTP/1.1\r\n", f"?{call.query} HTTP/1.1\r\n".encode(), 1)
        # This raises if a slow DNS lookup or TLS handshake has used up the time, so that a request
        # is never sent when its reply would not be read.
        call.set_socket_timeout(self.sock)
        self.used_at = time.monotonic()
        super().send(data)


class _TLSConnection(_Connection, HTTPSConnection):
    def connect(self) -> None:
        original = self.ssl_context, self.ca_certs, self.ca_cert_dir
        bundle = self.ca_certs or self.ca_cert_dir
        # Share one SSL context, except in three cases. With verify=False there is no CA bundle. A
        # client certificate would be loaded into the shared context. An https proxy is verified
        # against `ca_certs`, which must therefore stay set.
        if bundle and not self.cert_file and not (self.proxy and self.proxy.scheme == "https"):
            self.ssl_context = _shared_ssl_context(bundle, os.stat(bundle).st_mtime_ns)
            self.ca_certs = self.ca_cert_dir = None
        try:
            super().connect()
        finally:
            self.ssl_context, self.ca_certs, self.ca_cert_dir = original


@functools.lru_cache(maxsize=8)
def _shared_ssl_context(bundle: str, modified: int) -> ssl.SSLContext:
    """Return an SSL context for a CA bundle. It is cached, as loading takes longer than a call.

    `modified` is the bundle's modification time. It is part of the cache key, so that a changed
    file is loaded again.
    """
    context = create_urllib3_context()
    context.load_verify_locations(*((None, bundle) if os.path.isdir(bundle) else (bundle,)))
    return context


@functools.cache
def _with_our_behaviour(original: type) -> type:
    """Return a subclass of a urllib3 connection class, with this module's mixin added."""
    mixin = _TLSConnection if issubclass(original, HTTPSConnection) else _Connection
    return type(original.__name__, (mixin, original), {})


class Adapter(HTTPAdapter):
    """A requests adapter that uses this module's connection classes."""

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        """Return urllib3's connection pool for a request, set to create our connections."""
        pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
        original = type(pool).ConnectionCls
        # Tools such as vcrpy replace the connection class with a fake that needs the whole URL.
        # Leave such a class alone.
        current_call.get().hides_query = is_real = original.send is HTTPConnection.send
        pool.ConnectionCls = _with_our_behaviour(original) if is_real else original
        return pool

    def request_url(self, request: PreparedRequest, proxies: Any) -> str:
        """Return the URL to give urllib3, without its query. The connection adds it back."""
        url: str = super().request_url(request, proxies)
        if (call := current_call.get()).hides_query:
            url, _, call.query = url.partition("?")
        return url
