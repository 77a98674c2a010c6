"""An outgoing HTTP request to SchoolSoft or a provider. It can be resent with new credentials."""

import logging
import math
import os
from typing import Any

import requests
from requests.utils import rewind_body
from urllib3 import Timeout

from ..circuit_breaker import CircuitBreaker
from ..conf import conf
from ..exceptions import Unavailable
from ..grants import Grant
from ..http import transport
from .reading import explain

logger = logging.getLogger("schoolsoft_auth")


class DataRequest:
    """One HTTP request, built from the keyword arguments that `requests.request()` takes.

    The constructor raises ValueError if `path` could lead outside the server's root URL, or if the
    method, `timeout`, `verify` or `cert` is unusable.
    """

    def __init__(self, method: str, path: str, arguments: dict[str, Any]) -> None:
        if not transport.TOKEN.fullmatch(method):
            raise ValueError('The method must be one word, such as "GET".')
        self.method = method.upper()
        self.path = transport.validate_path(path)
        self.arguments = arguments
        self.own_headers = {name.lower() for name in arguments.get("headers") or ()}
        arguments.pop("allow_redirects", None)
        names = ("stream", "verify", "cert", "proxies")
        self.options = {name: arguments.pop(name) for name in names if name in arguments}
        _validate_tls_files(self.options)
        self.timeout = total_seconds(arguments.pop("timeout", None))
        if not 0 < self.timeout < math.inf:
            raise ValueError("The timeout must be a positive, finite number of seconds.")
        self._prepared: requests.PreparedRequest | None = None

    def url(self, grant: Grant) -> str:
        """Return the request's absolute URL, which is under the grant's school or provider."""
        return grant.server.root_url + self.path

    def send(self, grant: Grant, credentials: dict[str, str]) -> transport.Response:
        """Send the request with the headers in `credentials`, and return the response.

        Raise Unavailable for a 408, a 429, a 5xx or no reply, or if the circuit breaker is open.
        Raise ValueError if one of the caller's headers cannot be sent.
        """
        with grant.labelling_errors():
            prepared = self._prepare(grant)
            own_cookies = prepared.headers.get("Cookie")
            if own_cookies and "Cookie" in credentials:
                credentials = {"Cookie": f"{credentials['Cookie']}; {own_cookies!s}"}
            server = grant.server
            # Send the site's headers as credentials, because a value may be a key.
            extra = {n: v for n, v in server.headers.items() if n.lower() not in self.own_headers}
            with CircuitBreaker(server.root_url).guard(grant.user_id, self.timeout):
                response = transport.send(
                    prepared,
                    credentials=extra | credentials,
                    timeout=self.timeout,
                    limit=transport.DATA_LIMIT,
                    is_write=self.method not in ("GET", "HEAD"),
                    **self.options,
                )
                if logger.isEnabledFor(logging.DEBUG):
                    logger.debug("%s", transport.describe_reply(response))
                if transport.is_outage(response):
                    response.close()
                    detail = f"{explain(response, grant)} The server is in trouble."
                    raise transport.outage_error(response, detail)
            return response

    def _prepare(self, grant: Grant) -> requests.PreparedRequest:
        """Return the prepared request. When it is sent a second time, rewind a streamed body."""
        if self._prepared is None:
            self._prepared = transport.prepare(self.method, self.url(grant), **self.arguments)
            _validate_headers(self._prepared)
        elif not isinstance(self._prepared.body, str | bytes | None):
            try:
                rewind_body(self._prepared)
            except requests.exceptions.UnrewindableBodyError:
                raise Unavailable("The body cannot be sent again with new credentials.") from None
        return self._prepared


class DownloadRequest(DataRequest):
    """A request for a file. SchoolSoft serves files at /files/<slug>/, outside the school's URL."""

    def url(self, grant: Grant) -> str:
        """Return the file's absolute URL. Raise ValueError if it belongs to another school."""
        if not self.path.startswith(f"{grant.tenant}/"):
            raise ValueError("A download must stay under its own school: /files/<slug>/.")
        return f"{conf.BASE_URL}/files/{self.path}"


def _validate_headers(request: requests.PreparedRequest) -> None:
    """Raise ValueError for a header that HTTP cannot carry.

    Otherwise it would fail while the request is sent, and look like an outage. The message leaves
    out the value, which may be private.
    """
    for name, value in request.headers.items():
        if not name.isascii():
            raise ValueError(f"The header name {name!r} must be ASCII.")
        if isinstance(value, str) and not value.isascii() and max(value) > "\xff":
            raise ValueError(
                f"The {name} header has a character that is not in Latin-1. "
                "Encode the value first, for example with urllib.parse.quote()."
            )


def _validate_tls_files(options: dict[str, Any]) -> None:
    """Raise ValueError if `verify` or `cert` names a missing file, which is not an outage."""
    for name in ("verify", "cert"):
        value = options.get(name)
        paths = value if isinstance(value, tuple | list) else [value]
        for path in paths:
            if path and isinstance(path, str | os.PathLike) and not os.path.exists(path):
                raise ValueError(f"The `{name}` argument names a file that does not exist: {path}")


def total_seconds(timeout: Any) -> float:
    """Return the time limit for a whole call, given any form of the `timeout` that requests takes.

    The connect and read timeouts are added up. SCHOOLSOFT_TIMEOUT replaces a missing one.
    """
    if isinstance(timeout, Timeout):
        total = timeout.total if isinstance(timeout.total, int | float) else math.inf
        timeout = timeout.clone()
        timeout.start_connect()  # read_timeout raises an error until this has been called.
        pair = timeout.connect_timeout, timeout.read_timeout
        numbers = tuple(part if isinstance(part, int | float) else None for part in pair)
        return min(total, total_seconds(numbers))
    parts = timeout if isinstance(timeout, tuple) else (timeout,)
    return float(sum(part or conf.TIMEOUT for part in parts))
