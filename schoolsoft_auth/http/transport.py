"""Send HTTP requests with connection pooling, a deadline and a size limit, and without redirects.

Every call that the app makes goes through send(). It avoids `requests.Session`, which would share
cookies between users, let a .netrc file replace the credentials, and show URLs to tracing tools.
"""

import functools
import http.client
import io
import logging
import math
import os
import re
import string
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import requests
import urllib3
from requests.utils import get_environ_proxies, should_bypass_proxies

from ..exceptions import NotJSON, ProtocolError, RateLimited, SchoolSoftError, TimedOut, Unavailable
from . import adapter
from .filenames import find_filename

logger = logging.getLogger("schoolsoft_auth")

STEP_LIMIT = 2**20
DATA_LIMIT = 50 * 2**20
HEADERS = {"User-Agent": "django-schoolsoft-auth", "Accept": "*/*", "Accept-Encoding": "gzip"}
# The characters that RFC 9110 allows in a method and in a header's name.
TOKEN = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
# The longest wait, in seconds, that a Retry-After header can ask for.
MAX_RETRY_AFTER = 600

# Silence urllib3 during our calls, because it logs parts of replies that may echo a password. Each
# logger needs its own filter, since a filter on the parent does not apply to child loggers.
for _name in ("connection", "connectionpool", "poolmanager", "response", "util.retry"):
    logging.getLogger(f"urllib3.{_name}").addFilter(
        lambda _: adapter.current_call.get(None) is None
    )


class Response(requests.Response):
    """A `requests.Response` with a `filename`, whose json() raises one of the app's exceptions."""

    @functools.cached_property
    def filename(self) -> str:
        """The name of a downloaded file. It is safe to put in a header, or to join to a folder."""
        return find_filename(self.headers.get("Content-Disposition", ""), self.request.url or "")

    def json(self, **kwargs: Any) -> Any:
        """Return the decoded body, or raise NotJSON. The exception does not contain the body."""
        try:
            return super().json(**kwargs)
        except (ValueError, RecursionError):
            pass
        raise NotJSON(f"{describe_reply(self)} {hint_for(self)}", "", 0)

    def replace_body(self, content: bytes) -> None:
        """Store the body where requests does, so that `content` and `text` work after close()."""
        self._content = content
        self._content_consumed = True
        self.raw = io.BytesIO(content)


def describe(request: requests.PreparedRequest) -> str:
    """Return a request's method and path for the log, such as "GET /school/rest-api/session".

    The query, any `;` parameters and a download's file name are left out, as they can be private.
    """
    path = re.split(r";|%3B", urlsplit(request.url or "").path, flags=re.IGNORECASE)[0]
    return f"{quote(request.method or '')} {quote(hide_file_name(path)[:200], safe='/%')}"


def hide_file_name(address: str) -> str:
    """Return a path or a URL with "..." in place of a download's file name."""
    return re.sub(r"(/files/[^/]+/).+", r"\1...", address)


def describe_reply(response: requests.Response) -> str:
    """Return a sentence for the log with the request's method and path, and the status."""
    return f"{describe(response.request)} answered {response.status_code}."


def hint_for(response: requests.Response) -> str:
    """Return the likely reason why a response has no data, as a sentence with no full stop."""
    if response.status_code == 404:
        return "There is no such path. Check its spelling"
    if response.status_code in (401, 403):
        return (
            "Check that the path is for this user's role and school, and this client (.api or .web)"
        )
    if response.is_redirect:
        return "That is a redirect, which has no JSON body and is not followed"
    if response.status_code not in (200, 204):
        return "Data comes with the status 200"
    if not response.content:
        return "The body is empty, so there is nothing to show. get_json() returns [] for that"
    return "The body is not JSON"


def validate_path(path: str) -> str:
    """Return `path` without a leading slash. Raise ValueError if it could escape a root URL."""
    # Check the percent-decoded path too, because a server may decode it once or even twice.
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


def is_valid_header(name: object, value: object) -> bool:
    """Return whether a header has a valid name, and a value that is printable ASCII or None."""
    is_valid_name = isinstance(name, str) and TOKEN.fullmatch(name)
    return bool(is_valid_name and re.fullmatch(r"[ -~]*", str(value)))


def prepare(method: str, url: str, **arguments: Any) -> requests.PreparedRequest:
    """Return a prepared request with the app's default headers, plus any in `arguments`."""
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
    is_write: bool = False,
    **options: Any,
) -> Response:
    """Send a request exactly once, and return the response whatever its status.

    `credentials` are extra headers that are sent, but left out of `response.request`. Pass
    `is_write` for a request that could change data even without its query, such as a DELETE.

    Raise Unavailable if there is no complete reply in time. Raise ProtocolError if the server
    switches protocols, or if the body is corrupt or larger than `limit` bytes.
    """
    secret = request.copy()
    secret.headers.update(credentials or {})
    options = _merge_environment(request.url or "", **options)
    call = adapter.CallContext(timeout, is_repeatable=request.body is None and not is_write)
    running = adapter.current_call.set(call)
    error: SchoolSoftError
    try:
        response = _start(secret, call, timeout=timeout, **options)
        response.request = request
        if not stream:
            _read_body(response, limit)
        call.deadline.cancel()
        if call.deadline.was_enforced:
            response.close()
            raise TimeoutError
    except ProtocolError as own_error:
        error = own_error
    except urllib3.exceptions.DecodeError:
        error = ProtocolError("The reply could not be decompressed.")
    except RecursionError:
        # urllib3-future calls itself once for each interim reply.
        error = Unavailable("No answer: too many interim replies.")
    except (OSError, ValueError, http.client.HTTPException, urllib3.exceptions.HTTPError) as cause:
        error = _connection_error(cause, call.deadline.has_passed)
    else:
        for hook in request.hooks["response"]:
            hook(response)
        return response
    finally:
        call.deadline.cancel()
        adapter.current_call.reset(running)
    if call.deadline.was_enforced:
        error = TimedOut("No answer: timed out.")
    # Raise outside the `except` block. The original exception contains the URL, which may hold a
    # password, and it would otherwise stay reachable through __context__, even with `from None`.
    raise type(error)(f"{describe(request)} failed. {error}")


def is_outage(response: requests.Response) -> bool:
    """Return whether the status is 408, 429 or 5xx, which all mean "try again later"."""
    return response.status_code in (408, 429) or response.status_code >= 500


def outage_error(response: requests.Response, detail: str) -> Unavailable:
    """Return the exception for an outage, with the wait that the server asks for."""
    error = RateLimited(detail) if response.status_code == 429 else Unavailable(detail)
    # The header holds either a number of seconds or a date.
    with suppress(urllib3.exceptions.InvalidHeader, ValueError, OverflowError):
        seconds = urllib3.Retry().parse_retry_after(response.headers.get("Retry-After", ""))
        error.retry_after = max(1, math.ceil(min(seconds, MAX_RETRY_AFTER)))
    return error


def _start(
    request: requests.PreparedRequest, call: adapter.CallContext, **options: Any
) -> Response:
    """Send the request, and return the response as soon as its headers have arrived."""
    sender = _get_adapter(os.getpid())
    started = time.monotonic()
    reply = sender.send(request, stream=True, **options)
    if call.query:
        # The adapter removes the query string to hide it from tracing tools, and adds it back in a
        # urllib3 hook. That hook was not called, so the server got the request without its query.
        logger.warning("This version of urllib3 is not supported: tracing tools can see queries.")
        sender.hook_works = False
        reply.close()
        if not call.is_repeatable:
            raise ProtocolError("The request was sent without its query.")
        call.query = ""
        reply = sender.send(request, stream=True, **options)
    elif call.hook_was_called and sender.hook_works is None:
        sender.hook_works = True
    if reply.status_code < 200:
        # More bytes will follow this reply. Close the connection, so that no other call gets them.
        reply.close()
        raise ProtocolError(f"The server answered {reply.status_code}, which is not a final reply.")
    response = Response()
    vars(response).update(vars(reply), elapsed=timedelta(seconds=time.monotonic() - started))
    if location := response.headers.get("Location"):
        response.headers["Location"] = _encode_location(_keep_https(location, request.url or ""))
    return response


def _keep_https(location: str, url: str) -> str:
    """Return a Location header with https, if it names the host of the https `url` with http.

    SchoolSoft sends such redirects, and nothing may be sent to it unencrypted.
    """
    scheme, host, *_ = urlsplit(url)
    return re.sub(rf"(?i)^http://{re.escape(host)}(:80)?/", f"{scheme}://{host}/", location)


def _encode_location(location: str) -> str:
    """Return a Location header fully percent-encoded, keeping the escapes that it already has.

    SchoolSoft may send a file name such as "100% läxa.pdf" as it is. If the URL were left partly
    encoded, requests would encode it a second time when the caller asks for the file.
    """
    location = re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", location)
    # Headers are decoded as Latin-1, so this encodes the bytes that the server sent.
    with suppress(UnicodeEncodeError):
        return quote(location.encode("latin-1"), string.punctuation)
    return location


@functools.cache
def _get_adapter(pid: int) -> adapter.Adapter:
    """Return the adapter for this process id, so that a forked worker opens its own sockets."""
    return adapter.Adapter(pool_maxsize=64)


def _merge_environment(
    url: str, verify: Any = None, proxies: Any = None, cert: Any = None
) -> dict[str, Any]:
    if verify in (None, True):
        verify = os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE") or True
    # Never send unencrypted http through a proxy. The settings allow http only for localhost.
    no_proxy = (proxies or {}).get("no_proxy")
    if not url.startswith("https:") or (no_proxy and should_bypass_proxies(url, no_proxy)):
        proxies = {}
    else:
        proxies = {**_environment_proxies(url), **(proxies or {})}
    return {"verify": verify, "proxies": proxies, "cert": cert}


def _environment_proxies(url: str) -> dict[str, str]:
    """Return the proxies that the environment or the system sets for `url`.

    requests decodes the whole environment several times, which takes a fifth of a call's time. So
    first look at the names alone. That is enough on Linux, which has no other proxy settings.
    """
    if sys.platform == "linux" and not any(name.lower().endswith("_proxy") for name in os.environ):
        return {}
    return get_environ_proxies(url)


def _read_body(response: Response, limit: int) -> None:
    body = io.BytesIO()
    with response:
        for chunk in response.raw.stream(2**16, decode_content=True):
            if body.tell() + len(chunk) > limit:
                raise ProtocolError(f"The reply is larger than {limit // 2**20} MB.")
            body.write(chunk)
    response.replace_body(body.getvalue())


def _connection_error(cause: Exception, is_past_deadline: bool) -> Unavailable:
    # Report any failure after the deadline as a time-out, because requests sometimes wraps a
    # time-out in another error, such as ProxyError.
    if is_past_deadline or isinstance(cause, requests.Timeout):
        return TimedOut("No answer: timed out.")
    if isinstance(cause, requests.exceptions.SSLError):
        return Unavailable("No answer: the TLS certificate or handshake failed.")
    if isinstance(cause, requests.exceptions.ProxyError):
        return Unavailable("No answer: the proxy failed.")
    return Unavailable(f"No answer: the connection failed ({type(cause).__name__}).")
