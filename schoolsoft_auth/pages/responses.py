"""Turn the app's exceptions into HTTP responses: a redirect, an error page or JSON."""

from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from django.conf import settings
from django.contrib.auth.views import RedirectURLMixin, redirect_to_login
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import render
from django.utils.cache import add_never_cache_headers
from django.utils.encoding import iri_to_uri
from django.utils.translation import gettext

from ..accounts import sessions, users
from ..exceptions import RateLimited, ReauthenticationRequired, SchoolSoftError
from ..logs import cause_of, log_failure
from ..signin import policies
from . import page_urls, requesters
from .requesters import Requester
from .wording import message_for


def error_response(request: HttpRequest, error: SchoolSoftError) -> HttpResponse:
    """Log the error. Return a login redirect or an error page for a browser, and otherwise JSON."""
    log_request_failure(request, error)
    here = requesters.as_local_url(request.get_full_path())
    requester = requesters.classify(request)
    if requester is Requester.HTMX:
        return _for_htmx(json_error(error), _htmx_destination(request, error, here))
    if requester is Requester.SCRIPT:
        return json_error(error)
    # If a Turbo frame sent the request, use the page that contains the frame as `next`. The frame's
    # own URL gives only a fragment.
    frame_page = requesters.turbo_frame_page(request)
    if error.redirects_to_login or frame_page:
        if url := _sign_in_url(request, error):
            return _with_headers(redirect_to_login(frame_page or here, url), None)
    return error_page(request, error, frame_page or (here if request.method == "GET" else ""))


def htmx_login_response(request: HttpRequest, next_url: str, field: str) -> HttpResponse | None:
    """Return a response that makes htmx load the login page as a whole page, or else None.

    This is for an htmx request that Django's login_required has redirected to the login page. htmx
    would otherwise insert that page into the current one. `next_url` is the URL that htmx first
    asked for, and `field` is the name that the login page takes it by.
    """
    is_htmx = requesters.classify(request) is Requester.HTMX
    if not (is_htmx and next_url) or requesters.is_htmx_navigation(request):
        return None
    page = requesters.htmx_current_page(request)
    if not page or urlsplit(page).path == urlsplit(next_url).path:
        return None  # The site may be showing the form in a dialog on purpose.
    response = json_error(ReauthenticationRequired())
    if page_urls.is_own_url(request, page):
        return _for_htmx(response, "")
    return _for_htmx(response, redirect_to_login(page, request.path, field).url)


def log_request_failure(request: HttpRequest, error: SchoolSoftError) -> None:
    """Log that the error has ended this request, unless its cause has already been logged."""
    path = quote(request.path.partition(";")[0][:200])
    log_failure(error, f"{quote(request.method or '')} {path} failed")


def json_error(error: SchoolSoftError, **more: str) -> HttpResponse:
    """Return a JSON response with the error's code and status, and any `more` fields."""
    code = "schoolsoft_unavailable" if error.status == 503 else error.code
    return _with_headers(JsonResponse({"error": code, **more}, status=error.status), error)


def error_page(
    request: HttpRequest, error: SchoolSoftError, next_url: str, **context: object
) -> HttpResponse:
    """Log the error, and return its HTML page. `context` is added to the template's context.

    `next_url` is the page to return to, directly or after signing in again, or "" if there is none.
    """
    log_request_failure(request, error)
    defaults = {
        "error": error,
        "title": gettext(error.title),
        "message": message_for(error),
        "cause": cause_of(error) if settings.DEBUG else "",
        "provider": error.provider,
        "login_url": page_urls.login_url(),
        "local_login_url": page_urls.local_login_url(request, error.code),
        "account_url": page_urls.own_url("account") if _has_a_user(request) else "",
        "home_url": page_urls.home_url(),
        "retry_url": "",
        "must_wait": isinstance(error, RateLimited),
        "turbo_frame": request.headers.get("Turbo-Frame", ""),
        "next": next_url,
    }
    # Use 403 instead of 401, because a 401 requires a WWW-Authenticate header.
    status = 403 if isinstance(error, ReauthenticationRequired) else error.status
    page = render(request, error.template_name, defaults | context, status=status)
    return _with_headers(page, error)


def csrf_failure_page(request: HttpRequest, view: Any) -> HttpResponse:
    """Return a 403 page that replaces Django's CSRF failure page and links to a fresh form.

    `view` is the function of the view that was posted to.
    """
    route = view.schoolsoft_form_route
    # Use the view's options, but none of its methods, which may need it to have been set up.
    asked: Any = RedirectURLMixin()
    asked.request = request
    for name in ("redirect_field_name", "success_url_allowed_hosts"):
        setattr(asked, name, policies.view_option(view, name, getattr(asked, name)))
    target = asked.get_redirect_url()
    user = request.user
    form_url = page_urls.own_path(request) if route else ""
    if form_url and target:
        form_url += f"?{urlencode({asked.redirect_field_name: target})}"
    requester = requesters.classify(request)
    if requester is not Requester.PAGE:
        reply = _with_headers(JsonResponse({"error": "csrf_failed"}, status=403), None)
        return _for_htmx(reply, form_url) if requester is Requester.HTMX else reply
    context = {
        "signed_in_as": users.display_name(user) if user.is_authenticated else "",
        "is_debug": settings.DEBUG,
        "is_sign_in": route == "login",
        "form_url": form_url,
        "onward_url": target or page_urls.home_url(),
    }
    return _with_headers(render(request, "schoolsoft_auth/stale.html", context, status=403), None)


def _htmx_destination(request: HttpRequest, error: SchoolSoftError, here: str) -> str:
    """Return the URL that htmx should load as a full page, or "" to stay on the current page."""
    url = _sign_in_url(request, error)
    if requesters.is_htmx_navigation(request):
        # Go to the login page if signing in would fix the error. Otherwise load the same URL as a
        # whole page: it will fail again, and the browser will then show the error page.
        return redirect_to_login(here, url).url if url and error.redirects_to_login else here
    page = requesters.htmx_current_page(request)
    # Stay if the current page is the login page or another of this app's. The site's base template
    # may load the same fragment there, so a redirect would loop.
    if not url or page_urls.is_own_url(request, page):
        return ""
    return redirect_to_login(page, url).url if page else url


def _sign_in_url(request: HttpRequest, error: SchoolSoftError) -> str:
    """Return the URL where the user can sign in or connect to fix the error, or "" if none."""
    needs_connection = error.provider and (error.signing_in_may_help or error.status == 401)
    if needs_connection and request.user.is_authenticated:
        return page_urls.provider_url(error.provider)
    if (needs_connection or error.redirects_to_login) and _can_redirect_to_login(request):
        return page_urls.login_url()
    return ""


def _for_htmx(response: HttpResponse, destination: str) -> HttpResponse:
    """Add headers for htmx to an error response, and return it.

    They tell htmx not to show the response's body. If `destination` is set, they also tell htmx to
    load that URL.
    """
    response["HX-Reswap"] = "none"
    response["HX-Push-Url"] = "false"
    if destination:
        response["HX-Redirect"] = iri_to_uri(destination)
    return response


def _has_a_user(request: HttpRequest) -> bool:
    return request.user.is_authenticated or sessions.get_suspended_account(request) is not None


def _with_headers(response: HttpResponse, error: SchoolSoftError | None) -> HttpResponse:
    add_never_cache_headers(response)
    if error and error.status in (429, 503):
        response["Retry-After"] = error.retry_after
    return response


def _can_redirect_to_login(request: HttpRequest) -> bool:
    """Return whether redirecting to the login page is safe from causing a redirect loop.

    This app's login page shows its form to anyone whose tokens do not work. Any other login page
    may send a signed-in user straight back.
    """
    if request.path == urlsplit(page_urls.login_url()).path:
        return False
    return bool(page_urls.own_url("login")) or not request.user.is_authenticated
