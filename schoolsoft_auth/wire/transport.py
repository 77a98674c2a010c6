"""The one way out: pooled, with a deadline and a size limit, no redirects, no secret let slip.

There is no `requests.Session` here. It would share cookies between users, let a `.netrc`
replace our credentials, and show whole URLs to tracing tools.
"""

import functools
import http.client
import io
import logging
import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

import requests
import urllib3
from requests.utils import get_environ_proxies

from ..exceptions import NotJSON, ProtocolError, SchoolSoftError, TimedOut, Unavailable
from . import connections

STEP_LIMIT = 2**20
DATA_LIMIT = 50 * 2**20
HEADERS = {"User-Agent": "django-schoolsoft-auth", "Accept": "*/*", "Accept-Encoding": "gzip"}

# These log parts of replies, which may echo a password. Their parent's filter would not be asked.
for _name in ("connection", "connectionpool", "poolmanager", "response", "util.retry"):
    logging.getLogger(f"urllib3.{_name}").addFilter(lambda _: connections.current.get(None) is None)


class Response(requests.Response):
    def json(self, **kwargs: Any) -> Any:
        try:
            return super().json(**kwargs)
        except (ValueError, RecursionError):
            pass
        raise NotJSON(f"The reply, with status {self.status_code}, is not JSON", "", 0)


def confine(path: str) -> str:
    """Return `path` for appending to a root URL, or raise ValueError if it could leave it."""
    # Judge it as a server might read it: decoded once or twice, with `;parameters` dropped.
    decoded = unquote(unquote(re.split(r"[?#]", path, maxsplit=1)[0]))
    if (
        re.match(r"\s*([A-Za-z][A-Za-z0-9+.-]*:|//)", path)
        or re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", path)
        or re.search(r"[\x00-\x1f\\]|(^|/)\s*\.\.\s*($|[/;?#])", decoded)
    ):
        raise ValueError(
            "A path must stay under its school or provider: no scheme, no leading '//', no '..', "
            "no backslash and no control character."
        )
    return path.removeprefix("/")


def prepare(method: str, url: str, **arguments: Any) -> requests.PreparedRequest:
    headers = requests.structures.CaseInsensitiveDict(HEADERS)
    headers.update(arguments.pop("headers", None) or {})
    present = {name: value for name, value in headers.items() if value is not None}
    return requests.Request(method, url, headers=present, **arguments).prepare()


def send(
    request: requests.PreparedRequest,
    *,
    timeout: float,
    credentials: Mapping[str, str] | None = None,
    limit: int = STEP_LIMIT,
    stream: bool = False,
    **options: Any,
) -> Response:
    """Make one call, never twice. `credentials` are headers that the response will not show."""
    secret = request.copy()
    secret.headers.update(credentials or {})
    options = _with_environment(request.url or "", **options)
    flight = connections.Flight(timeout)
    running = connections.current.set(flight)
    error: SchoolSoftError
    try:
        reply = _pool(os.getpid()).send(secret, stream=True, timeout=timeout, **options)
        response = Response()
        vars(response).update(vars(reply), request=request)
        if stream:
            flight.lift_deadline()
        else:
            _read(response, limit)
    except urllib3.exceptions.DecodeError:
        error = ProtocolError("The reply could not be decompressed.")
    except (OSError, ValueError, http.client.HTTPException, urllib3.exceptions.HTTPError) as cause:
        error = _no_answer(cause, flight.has_run_out)
    else:
        for hook in request.hooks["response"]:
            hook(response)
        return response
    finally:
        connections.current.reset(running)
    # The cause holds the URL. Inside `except` it would stay in __context__, `from None` or not.
    raise error


def is_outage(response: requests.Response) -> bool:
    return response.status_code in (408, 429) or response.status_code >= 500


@functools.cache
def _pool(pid: int) -> connections.Adapter:
    """One for each process, so that a forked worker never talks on its parent's sockets."""
    return connections.Adapter(pool_maxsize=64)


def _with_environment(
    url: str, verify: Any = None, proxies: Any = None, cert: Any = None
) -> dict[str, Any]:
    if verify in (None, True):
        verify = os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE") or True
    # Plain http is for loopback only, and must not reach a proxy in the clear.
    proxies = {**get_environ_proxies(url), **(proxies or {})} if url.startswith("https:") else {}
    return {"verify": verify, "proxies": proxies, "cert": cert}


def _read(response: Response, limit: int) -> None:
    body = io.BytesIO()
    with response:
        for chunk in response.raw.stream(2**16, decode_content=True):
            if body.tell() + len(chunk) > limit:
                raise ProtocolError(f"The reply is larger than {limit // 2**20} MB.")
            body.write(chunk)
    # Read, as requests leaves a reply: closing it loses nothing.
    response._content, response._content_consumed = body.getvalue(), True  # type: ignore[attr-defined]
    body.seek(0)
    response.raw = body


def _no_answer(cause: Exception, has_run_out: bool) -> Unavailable:
    # By the clock, since a time-out comes wrapped in many things, a proxy's error among them.
    if has_run_out or isinstance(cause, requests.Timeout):
        return TimedOut("No answer: timed out.")
    if isinstance(cause, requests.exceptions.SSLError):
        return Unavailable("No answer: the TLS certificate or handshake failed.")
    if isinstance(cause, requests.exceptions.ProxyError):
        return Unavailable("No answer: the proxy failed.")
    return Unavailable(f"No answer: the connection failed ({type(cause).__name__}).")
