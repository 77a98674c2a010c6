"""Turn the app's exceptions into HTTP responses: a redirect, an error page or JSON."""

from contextlib import suppress
from urllib.parse import urlencode, urlsplit

from django.conf import global_settings, settings
from django.contrib.auth.views import RedirectURLMixin, redirect_to_login
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import render, resolve_url
from django.urls import NoReverseMatch, Resolver404, get_script_prefix, resolve, reverse
from django.utils.cache import add_never_cache_headers
from django.utils.http import escape_leading_slashes
from django.utils.translation import gettext

from .accounts import sessions, users
from .exceptions import ReauthenticationRequired, SchoolSoftError, SecondFactorRequired


def error_response(request: HttpRequest, error: SchoolSoftError) -> HttpResponse:
    """Return JSON for a script, and a login redirect or an error page for a browser."""
    if _wants_json(request):
        return json_error(error)
    if error.redirects_to_login and _can_redirect_to_login(request):
        return _with_headers(redirect_to_login(request.get_full_path(), _login_url()), None)
    here = escape_leading_slashes(request.get_full_path())
    return error_page(request, error, here if request.method == "GET" else "")


def json_error(error: SchoolSoftError, **more: str) -> HttpResponse:
    """Return a JSON response with the error's code and status, and any `more` fields."""
    code = "schoolsoft_unavailable" if error.status == 503 else error.code
    return _with_headers(JsonResponse({"error": code, **more}, status=error.status), error)


def error_page(
    request: HttpRequest, error: SchoolSoftError, next_url: str, retry_url: str = ""
) -> HttpResponse:
    """Return the error's HTML page.

    `next_url` is the page to return to, directly or after signing in again, or "" if there is none.
    `retry_url`, if given, replaces it as the target of the "Try again" button.
    """
    context = {
        "error": error,
        "title": gettext(error.title),
        "message": gettext(error.message),
        "provider": error.provider,
        "login_url": _login_url(),
        "local_login_url": local_login_url(error.code),
        "account_url": _own_url("account") if _has_a_user(request) else "",
        "home_url": home_url(),
        "retry_url": retry_url,
        "next": next_url,
    }
    # Use 403 instead of 401, because a 401 requires a WWW-Authenticate header.
    status = 403 if isinstance(error, ReauthenticationRequired) else error.status
    return _with_headers(render(request, error.template_name, context, status=status), error)


def csrf_failure_page(request: HttpRequest, route: str) -> HttpResponse:
    """Return a 403 page that replaces Django's CSRF failure page and links to a fresh form.

    `route` is the URL name of the page with the form, or "" if there is none.
    """
    if _wants_json(request):
        return _with_headers(JsonResponse({"error": "csrf_failed"}, status=403), None)
    asked = RedirectURLMixin()
    asked.request = request  # type: ignore[attr-defined]
    target, user = asked.get_redirect_url(), request.user
    form_url = _own_url(route) if route else None
    context = {
        "signed_in_as": users.display_name(user) if user.is_authenticated else "",
        "is_debug": settings.DEBUG,
        "is_sign_in": route == "login",
        "form_url": form_url
        and (f"{form_url}?{urlencode({'next': target})}" if target else form_url),
        "onward_url": target or home_url(),
    }
    return _with_headers(render(request, "schoolsoft_auth/stale.html", context, status=403), None)


def home_url() -> str:
    """Return LOGIN_REDIRECT_URL, or the site's root if that setting has Django's default.

    The default, /accounts/profile/, is usually a 404.
    """
    is_default = settings.LOGIN_REDIRECT_URL == global_settings.LOGIN_REDIRECT_URL
    return get_script_prefix() if is_default else resolve_url(settings.LOGIN_REDIRECT_URL)


def local_login_url(error_code: str | None) -> str:
    """Return the site's own login URL if the error asks for a second factor, or else ""."""
    url = resolve_url(settings.LOGIN_URL) if error_code == SecondFactorRequired.code else ""
    return "" if url == _own_url("login") else url


def is_sign_in_page(request: HttpRequest, path: str) -> bool:
    """Return whether `path` is the site's LOGIN_URL, or one of this app's pages or JSON routes."""
    with suppress(NoReverseMatch):
        if path == urlsplit(resolve_url(settings.LOGIN_URL)).path:
            return True
    try:
        match = resolve(
            f"/{path.removeprefix(get_script_prefix())}", getattr(request, "urlconf", None)
        )
    except Resolver404:
        return False
    return match.app_name in ("schoolsoft_auth", "schoolsoft_api")


def _has_a_user(request: HttpRequest) -> bool:
    return request.user.is_authenticated or sessions.get_suspended_account(request) is not None


def _with_headers(response: HttpResponse, error: SchoolSoftError | None) -> HttpResponse:
    add_never_cache_headers(response)
    if error and error.status in (429, 503):
        response["Retry-After"] = error.retry_after
    return response


def _own_url(route: str) -> str | None:
    try:
        return reverse(f"schoolsoft_auth:{route}")
    except NoReverseMatch:
        return None


def _login_url() -> str:
    return _own_url("login") or resolve_url(settings.LOGIN_URL)


def _can_redirect_to_login(request: HttpRequest) -> bool:
    """Return whether redirecting to the login page is safe from causing a redirect loop.

    This app's login page always shows its form. Any other login page may send a signed-in user
    straight back.
    """
    if request.path == urlsplit(_login_url()).path:
        return False
    return bool(_own_url("login")) or not request.user.is_authenticated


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
