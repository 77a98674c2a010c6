"""How our exceptions look to a browser and to a script."""

from urllib.parse import urlencode, urlsplit

from django.conf import global_settings, settings
from django.contrib.auth.views import RedirectURLMixin, redirect_to_login
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import render, resolve_url
from django.urls import NoReverseMatch, get_script_prefix, reverse
from django.utils.cache import add_never_cache_headers
from django.utils.http import escape_leading_slashes
from django.utils.translation import gettext

from .exceptions import ReauthenticationRequired, SchoolSoftError, SecondFactorRequired
from .signin import sessions, users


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
    # A 401 would have to name an HTTP authentication scheme.
    status = 403 if isinstance(error, ReauthenticationRequired) else error.status
    template_name = error.template_name or SchoolSoftError.template_name
    return _with_headers(render(request, template_name, context, status=status), error)


def for_stale_form(request: HttpRequest, route: str) -> HttpResponse:
    """Stand in for Django's CSRF page. It only links onward: the refused form does nothing."""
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
    """Django's default for the setting leads nowhere."""
    is_default = settings.LOGIN_REDIRECT_URL == global_settings.LOGIN_REDIRECT_URL
    return get_script_prefix() if is_default else resolve_url(settings.LOGIN_REDIRECT_URL)


def local_login_url(error_code: str | None) -> str:
    """Return the site's own login page, for someone whom SchoolSoft may not sign in."""
    url = resolve_url(settings.LOGIN_URL) if error_code == SecondFactorRequired.code else ""
    return "" if url == _own_url("login") else url


def _has_a_user(request: HttpRequest) -> bool:
    return request.user.is_authenticated or sessions.suspended_account(request) is not None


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


def _can_ask_to_sign_in(request: HttpRequest) -> bool:
    """Our own page always shows its form. Another may send a signed-in user straight back."""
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
