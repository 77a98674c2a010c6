"""How our exceptions look to a browser and to a script."""

from urllib.parse import urlsplit

from django.conf import settings
from django.contrib.auth.views import redirect_to_login
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import render, resolve_url
from django.urls import NoReverseMatch, reverse
from django.utils.cache import add_never_cache_headers
from django.utils.http import escape_leading_slashes
from django.utils.translation import gettext

from .exceptions import ReauthenticationRequired, SchoolSoftError


def for_error(request: HttpRequest, error: SchoolSoftError) -> HttpResponse:
    if _wants_json(request):
        return as_json(error)
    if not error.template_name and _can_ask_to_sign_in(request):
        return _with_headers(redirect_to_login(request.get_full_path(), _login_url()), None)
    here = escape_leading_slashes(request.get_full_path())
    return as_page(request, error, here if request.method == "GET" else "")


def as_json(error: SchoolSoftError, **more: str) -> HttpResponse:
    code = "schoolsoft_unavailable" if error.status == 503 else error.code
    return _with_headers(JsonResponse({"error": code, **more}, status=error.status), error)


def as_page(
    request: HttpRequest, error: SchoolSoftError, next_url: str, retry_url: str = ""
) -> HttpResponse:
    context = {
        "error": error,
        "message": gettext(error.message),
        "login_url": _login_url(),
        "retry_url": retry_url,
        "next": next_url,
    }
    # A 401 would have to name an HTTP authentication scheme.
    status = 403 if isinstance(error, ReauthenticationRequired) else error.status
    template_name = error.template_name or SchoolSoftError.template_name
    return _with_headers(render(request, template_name, context, status=status), error)


def _with_headers(response: HttpResponse, error: SchoolSoftError | None) -> HttpResponse:
    add_never_cache_headers(response)
    if error and error.status in (429, 503):
        response["Retry-After"] = error.retry_after
    return response


def _own_login_url() -> str | None:
    try:
        return reverse("schoolsoft_auth:login")
    except NoReverseMatch:
        return None


def _login_url() -> str:
    return _own_login_url() or resolve_url(settings.LOGIN_URL)


def _can_ask_to_sign_in(request: HttpRequest) -> bool:
    """Our own page always shows its form. Another may send a signed-in user straight back."""
    if request.path == urlsplit(_login_url()).path:
        return False
    return bool(_own_login_url()) or not request.user.is_authenticated


def _wants_json(request: HttpRequest) -> bool:
    headers = request.headers
    if "HX-Request" in headers or headers.get("X-Requested-With") == "XMLHttpRequest":
        return True
    if "Sec-Fetch-Mode" in headers:
        return headers["Sec-Fetch-Mode"] != "navigate"
    accept = headers.get("Accept", "")
    view_class = getattr(getattr(request.resolver_match, "func", None), "cls", None)
    is_rest_framework = hasattr(view_class, "renderer_classes")
    return "text/html" not in accept and (
        is_rest_framework or "json" in f"{accept} {request.content_type}"
    )
