"""The base view for the JSON endpoints, which validates requests and formats errors."""

import json
import logging
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.utils.decorators import method_decorator
from django.views.decorators.cache import never_cache
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.debug import sensitive_post_parameters
from django.views.generic import View

from ..exceptions import SchoolSoftError, Unavailable
from ..pages import responses
from ..pages.wording import message_for
from ..redaction import Secret, hide_locals
from ..views import NonAtomicMixin

MAX_BODY = 16 * 1024
SECRETS = ("password", "code")
logger = logging.getLogger("schoolsoft_auth")

Body = dict[str, Any]


class BadRequest(SchoolSoftError):
    """The request is malformed. The message is written for the API client's developer."""

    def __init__(self, message: str, status: int = 400, code: str = "invalid_request") -> None:
        super().__init__(message)
        self.message = message
        self.status = status
        self.code = code


@method_decorator(
    [sensitive_post_parameters(), csrf_exempt, login_not_required, never_cache], name="dispatch"
)
class Endpoint(NonAtomicMixin, View):
    """A view that takes and returns JSON. Subclasses implement answer()."""

    method = "POST"

    def answer(self, request: Any, body: Body) -> Body:
        """Return the response data for the parsed request body. Raise SchoolSoftError to refuse."""
        raise NotImplementedError

    @hide_locals
    def _read_and_answer(self, request: HttpRequest) -> Body:
        if self.method == "POST":
            return self.answer(request, _read(request))
        return self.answer(request, {})

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Return answer()'s result as JSON, or a JSON error if anything raises."""
        try:
            if request.method != self.method:
                raise BadRequest(f"Use {self.method}.", 405, "method_not_allowed")
            _require_own_origin(request)
            return JsonResponse(self._read_and_answer(request))
        except SchoolSoftError as error:
            responses.log_request_failure(request, error)
            failure = error
        except Exception:
            logger.exception("A JSON route failed.", extra={"request": request})
            failure = Unavailable()
        response = responses.json_error(failure, error_description=message_for(failure))
        if response.status_code == 405:
            response["Allow"] = self.method
        return response


def text(body: Body, name: str, *, required: bool = True) -> str:
    """Return the string field `name` from the body, or "" if it is optional and missing.

    Raise BadRequest if the value is not a string, or if a required field is missing or empty.
    """
    value = body.get(name)
    if value is None and not required:
        return ""
    if not isinstance(value, str) or (required and not value):
        raise BadRequest(f"'{name}' must be a string that is not empty.")
    return value


def _require_own_origin(request: HttpRequest) -> None:
    """Raise BadRequest if the Origin header is neither this site nor in CSRF_TRUSTED_ORIGINS.

    These endpoints take no CSRF token. They rely on this check, and on _read() requiring a JSON
    content type, which a form on another site cannot send.
    """
    origin = request.headers.get("Origin")
    if origin in (None, f"{request.scheme}://{request.get_host()}", *settings.CSRF_TRUSTED_ORIGINS):
        return
    scheme, _, host = str(origin).partition("://")
    for trusted in map(urlsplit, settings.CSRF_TRUSTED_ORIGINS):
        if trusted.scheme == scheme and _host_matches(host, trusted.netloc):
            return
    raise BadRequest("That origin is not in CSRF_TRUSTED_ORIGINS.", 403, "origin_not_allowed")


def _host_matches(host: str, pattern: str) -> bool:
    """Return whether `host` is the one in `pattern`, or is covered by its wildcard.

    As in Django's CSRF check, "*.example.com" covers example.com and all of its subdomains.
    """
    domain = pattern.lower().lstrip("*")
    if domain.startswith("."):
        return f".{host}".endswith(domain)
    return bool(domain) and host == domain


def _read(request: HttpRequest) -> Body:
    if request.content_type != "application/json":
        raise BadRequest("Send Content-Type: application/json.", 415, "unsupported_media_type")
    content = request.read(MAX_BODY + 1)
    if len(content) > MAX_BODY:
        raise BadRequest("The body is larger than 16 KB.", 413, "request_too_large")
    try:
        body = json.loads(content or b"{}")
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict) or any(isinstance(v, dict | list) for v in body.values()):
        raise BadRequest("The body must be one JSON object, with nothing nested in it.")
    return {
        name: Secret(v) if name in SECRETS and isinstance(v, str) else v for name, v in body.items()
    }
