"""Find the URLs that the app's pages link to, even if the site's URLconf omits the app's URLs."""

from contextlib import suppress
from urllib.parse import unquote, urlsplit

from django.conf import global_settings, settings
from django.http import HttpRequest
from django.shortcuts import resolve_url
from django.urls import (
    NoReverseMatch,
    Resolver404,
    ResolverMatch,
    get_script_prefix,
    resolve,
    reverse,
)
from django.utils.encoding import escape_uri_path

from ..exceptions import SecondFactorRequired
from . import requesters

APP_NAMES = ("schoolsoft_auth", "schoolsoft_api", "schoolsoft_oauth2")


def home_url() -> str:
    """Return LOGIN_REDIRECT_URL, or the site's root if that setting has Django's default.

    The default, /accounts/profile/, is usually a 404.
    """
    is_default = settings.LOGIN_REDIRECT_URL == global_settings.LOGIN_REDIRECT_URL
    return get_script_prefix() if is_default else resolve_url(settings.LOGIN_REDIRECT_URL)


def own_url(route: str) -> str:
    """Return the URL of the app's page named `route`, or "" if the site does not include it."""
    with suppress(NoReverseMatch):
        return reverse(f"schoolsoft_auth:{route}")
    return ""


def own_path(request: HttpRequest) -> str:
    """Return the URL of the form that this request has asked for or has posted, without a query."""
    path = requesters.as_local_url(escape_uri_path(request.path))
    return own_url("login") if path == own_url("start") else path


def provider_url(name: str) -> str:
    """Return the URL of the page that connects an OAuth 2.0 provider, or "" if there is none."""
    with suppress(NoReverseMatch):
        return reverse("schoolsoft_oauth2:connect", args=[name])
    return ""


def login_url() -> str:
    """Return the app's login URL, or LOGIN_URL if that page is not in the site's URLconf."""
    return own_url("login") or resolve_url(settings.LOGIN_URL)


def site_login_url(request: HttpRequest) -> str:
    """Return LOGIN_URL, where a user signs in with a local password, or "" if there is none.

    There is none if LOGIN_URL is this app's page, or is Django's default and leads nowhere.
    """
    with suppress(NoReverseMatch):
        url = resolve_url(settings.LOGIN_URL)
        parts = urlsplit(url)
        if parts.netloc and parts.netloc != request.get_host():
            return url
        match = _resolve(request, parts.path)
        is_missing = match is None and settings.LOGIN_URL == global_settings.LOGIN_URL
        if not (is_missing or _is_our_view(match)):
            return url
    return ""


def local_login_url(request: HttpRequest, error_code: str | None) -> str:
    """Return site_login_url() if the error is SecondFactorRequired, or else ""."""
    return site_login_url(request) if error_code == SecondFactorRequired.code else ""


def is_own_page(request: HttpRequest, path: str) -> bool:
    """Return whether `path` is one of the app's URLs, or the site's LOGIN_URL."""
    with suppress(NoReverseMatch):
        if path == urlsplit(resolve_url(settings.LOGIN_URL)).path:
            return True
    return _is_our_view(_resolve(request, path))


def is_own_url(request: HttpRequest, url: str) -> bool:
    """Return is_own_page() for a URL on this site, which may have a query. "" gives False."""
    return bool(url) and is_own_page(request, unquote(urlsplit(url).path))


def route_at(request: HttpRequest, url: str) -> str:
    """Return which of the app's pages a URL shows, such as "logout", wherever it is mounted.

    Return "" for any other page.
    """
    match = _resolve_url(request, url)
    if match is None or not _is_our_view(match):
        return ""
    return getattr(match.func, "schoolsoft_form_route", "") or match.url_name or ""


def view_at(request: HttpRequest, url: str) -> object:
    """Return the view function at a URL, or None if the URL leads nowhere on this site."""
    return getattr(_resolve_url(request, url), "func", None)


def _resolve_url(request: HttpRequest, url: str) -> ResolverMatch | None:
    parts = urlsplit(url)
    if not url or (parts.netloc and parts.netloc != request.get_host()):
        return None
    return _resolve(request, unquote(parts.path))


def _resolve(request: HttpRequest, path: str) -> ResolverMatch | None:
    with suppress(Resolver404):
        path_info = f"/{path.removeprefix(get_script_prefix())}"
        return resolve(path_info, getattr(request, "urlconf", None))
    return None


def _is_our_view(match: ResolverMatch | None) -> bool:
    if match is None:
        return False
    # Also recognise this app's form views when the site has put them in its own URL patterns.
    return match.app_name in APP_NAMES or bool(getattr(match.func, "schoolsoft_form_route", ""))
