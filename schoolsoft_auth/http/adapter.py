"""A requests adapter that applies each call's deadline, and hides URL queries from tracers.

SchoolSoft takes passwords and tokens in the query string, and tracing tools record the URL that
urllib3 or http.client is given. So those two libraries get only the path, and the query is put back
at the last moment before the request is written to the socket.

The connections are shared by all users, so they also make sure that a call never reads a reply that
was meant for an earlier call.

This also works with urllib3-future, which some packages install in place of urllib3.
"""

import functools
import http.client
import os
import ssl
import time
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import urllib3
from requests import PreparedRequest, Response
from requests.adapters import HTTPAdapter
from urllib3.connection import HTTPConnection, HTTPSConnection

from .deadlines import Deadline

# A pooled connection is closed after this many idle seconds. A load balancer may have dropped it
# silently, and a request that fails for that reason cannot safely be retried.
MAX_IDLE = 15


class CallContext:
    """The deadline and the hidden query string of the HTTP call that is in progress."""

    def __init__(self, seconds: float, is_repeatable: bool) -> None:
        self.deadline = Deadline(seconds)
        # Whether the request does no harm if it goes out without its query and is then sent again.
        self.is_repeatable = is_repeatable
        self.hides_query = False
        self.hook_was_called = False
        # The query string, which may hold a password. It is kept out of the URL, where tracing
        # tools would see it, until the request is written to the socket.
        self.query = ""

    def take_query(self) -> str:
        """Return the stored query string with a leading "?", and clear `self.query`.

        Return "" if no query string is stored. The connection calls this as it writes the request.
        """
        query = self.query
        self.query = ""
        self.hook_was_called = True
        return f"?{query}" if query else ""


# transport.send() sets this while it makes a call, so that the connection classes can read it.
current_call: ContextVar[CallContext] = ContextVar("schoolsoft_auth.call")


class _FinalResponse(http.client.HTTPResponse):
    """A response that reads past interim replies, such as "103 Early Hints" (RFC 9110, 15.2).

    http.client skips only status 100. It takes any other interim reply for the final one, and the
    real reply then goes to the next user of the connection.
    """

    def _read_status(self) -> tuple[str, int, str]:
        version, status, reason = super()._read_status()  # type: ignore[misc]
        if 102 <= status < 200:
            status = http.client.CONTINUE
        return version, status, reason


class _Connection(HTTPConnection):
    """A urllib3 connection mixin that enforces the call's deadline and MAX_IDLE.

    It also puts back the query string that Adapter.request_url() removed from the URL.
    """

    response_class = _FinalResponse
    used_at = 0.0
    headers_are_next = False
    deadline: Deadline | None = None

    @property
    def is_connected(self) -> bool:
        """Whether this connection is open, recently used, and has no unread bytes.

        The pool reuses the connection only if this is True.
        """
        if time.monotonic() - self.used_at >= MAX_IDLE:
            return False
        return super().is_connected and not self._has_unread_bytes()

    def _has_unread_bytes(self) -> bool:
        """Return whether the server has sent bytes that the next call would take for its reply."""
        sock: Any = self.sock
        # TLS decrypts a whole record at a time, and keeps the part that has not been read.
        # pyOpenSSL keeps it in an inner object.
        tls = getattr(sock, "connection", sock)
        if hasattr(tls, "pending") and tls.pending():
            return True
        if isinstance(self, http.client.HTTPConnection):
            return False  # urllib3's own is_connected has already polled the socket.
        # urllib3-future keeps its parser between calls, which may hold all or part of a reply.
        with suppress(AttributeError):
            parser = self._protocol
            if not parser.is_available() or parser._connection.trailing_data[0]:
                return True
        return urllib3.util.wait_for_read(sock, timeout=0)

    @property
    def is_saturated(self) -> bool:
        """Whether a call is using this connection. Only urllib3-future asks.

        It would count a connection that holds a stray reply as busy forever, and never close it.
        Once enough of those had built up, every new call would hang.
        """
        return bool(super().is_saturated and not self.is_idle)  # type: ignore[misc,attr-defined]

    def _new_conn(self) -> Any:
        # Apply the deadline as soon as the socket is open, so that it also covers a slow proxy.
        sock = super()._new_conn()
        current_call.get().deadline.watch(sock)
        return sock

    def putrequest(self, method: str, url: str, *args: Any, **kwargs: Any) -> None:
        call = current_call.get()
        if self.deadline and self.deadline is not call.deadline:
            self.deadline.cancel()  # The previous call's deadline must not cut this call off.
        if self.sock is None:
            self.connect()
        # A slow DNS lookup or TLS handshake may have used up the time. Never send a request whose
        # reply would not be read, because it could spend a refresh token.
        if call.deadline.has_passed:
            raise TimeoutError
        self.deadline = call.deadline
        self.used_at = time.monotonic()
        call.deadline.watch(self.sock)
        if isinstance(self, http.client.HTTPConnection):
            # The adapter removed the query string from `url`, because it may hold secrets. Tracing
            # tools patch http.client's putrequest() and would record the query, so leave it for
            # send() to add back.
            self.headers_are_next = True
        else:
            url += call.take_query()
        super().putrequest(method, url, *args, **kwargs)

    def send(self, data: Any, *args: Any, **kwargs: Any) -> Any:
        if self.headers_are_next:
            self.headers_are_next = False
            query = current_call.get().take_query()
            data = data.replace(b" HTTP/1.1\r\n", f"{query} HTTP/1.1\r\n".encode(), 1)
        return super().send(data, *args, **kwargs)


class _TLSConnection(_Connection, HTTPSConnection):
    """The mixin for https. It shares one SSL context, so that the CA bundle is loaded only once."""

    def connect(self) -> None:
        names = ("ssl_context", "ca_certs", "ca_cert_dir")
        original = {name: getattr(self, name, None) for name in names}
        if context := self._shared_context(original["ca_certs"] or original["ca_cert_dir"]):
            self.ssl_context = context
            self.ca_certs = None
            self.ca_cert_dir = None
        try:
            super().connect()
        finally:
            vars(self).update(original)

    def _shared_context(self, bundle: str | None) -> ssl.SSLContext | None:
        """Return a cached SSL context for the CA bundle, or None if this connection needs its own.

        It needs its own in three cases. With verify=False, there is no bundle. With a client
        certificate, other connections would get that certificate too. With an https proxy, urllib3
        must load the bundle itself, to verify the proxy.
        """
        proxy_scheme = getattr(getattr(self, "proxy", None), "scheme", "")
        if not bundle or getattr(self, "cert_file", True) or proxy_scheme == "https":
            return None
        context_class = getattr(urllib3.util.ssl_, "SSLContext", None)
        # truststore and pyOpenSSL replace SSLContext with classes that connections cannot share.
        if getattr(context_class, "__module__", "") != "ssl":
            return None
        return _load_bundle(bundle, os.stat(bundle).st_mtime_ns)


@functools.lru_cache(maxsize=8)
def _load_bundle(bundle: str, modified: int) -> ssl.SSLContext:
    """Return an SSL context for a CA bundle.

    The result is cached, because loading a bundle takes longer than a whole HTTP request.
    `modified` is the bundle's modification time. It is part of the cache key, so that a changed
    file is loaded again.
    """
    context = urllib3.util.create_urllib3_context()
    if os.path.isdir(bundle):
        context.load_verify_locations(None, bundle)
    else:
        context.load_verify_locations(bundle)
    return context


@functools.cache
def _with_our_behaviour(original: type) -> type:
    """Return a subclass of a urllib3 connection class, with this module's mixin added."""
    mixin = _TLSConnection if issubclass(original, HTTPSConnection) else _Connection
    return type(original.__name__, (mixin, original), {})


class Adapter(HTTPAdapter):
    """A requests adapter that uses this module's connection classes."""

    # Whether the installed urllib3 calls the hook that adds a hidden query back. It is None until a
    # call has shown which, and transport.send() sets it.
    hook_works: bool | None = None

    def send(self, *args: Any, **kwargs: Any) -> Response:
        """Send a request, then release the connection pool if urllib3-future has reserved it.

        urllib3-future reserves a pool for a thread until that thread's next call. Once every pool
        is reserved, a call that needs a new one would wait forever, whatever its deadline.
        """
        try:
            return super().send(*args, **kwargs)
        finally:
            for manager in (self.poolmanager, *self.proxy_manager.values()):
                if hasattr(manager.pools, "release"):
                    manager.pools.release()

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        """Return urllib3's connection pool for a request.

        The pool is set to use this module's connection classes, which enforce the deadline.
        """
        pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
        original = getattr(type(pool), "ConnectionCls", None)
        if original is None:
            return pool
        # Tools such as vcrpy replace the connection class with a fake that needs the whole URL. So
        # do not subclass such a fake, and do not hide the query string from it.
        is_real = getattr(original, "send", None) is getattr(HTTPConnection, "send", None)
        pool.ConnectionCls = _with_our_behaviour(original) if is_real else original
        call = current_call.get()
        # Until the hook is known to work, hide only a query that it would be harmless to lose.
        can_hide_query = call.is_repeatable if self.hook_works is None else self.hook_works
        call.hides_query = is_real and can_hide_query
        if versions := getattr(urllib3, "HttpVersion", None):
            # Turn off HTTP/2 and HTTP/3, which urllib3-future offers. They share a socket between
            # requests, so closing it at one request's deadline would break the others.
            pool.conn_kw["disabled_svn"] = {versions.h2, versions.h3}
        return pool

    def request_url(self, request: PreparedRequest, proxies: Any) -> str:
        """Return the URL to give urllib3, without its query. The connection adds it back."""
        url: str = super().request_url(request, proxies)
        call = current_call.get()
        if call.hides_query:
            url, _, call.query = url.partition("?")
        return url
