"""The middleware that adds `request.schoolsoft` and turns the app's exceptions into responses."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import global_settings, settings
from django.http import HttpRequest, HttpResponse

from .accounts import sessions
from .client import client_for_request
from .decorators import aensure_credentials, ensure_credentials
from .exceptions import NotAllowed, ReauthenticationRequired, SchoolSoftError
from .forms import hide_local_password
from .pages import page_urls, responses
from .storage import after_view
from .tokens import page_cache


class SchoolSoftMiddleware:
    """Adds `request.schoolsoft`, and turns a SchoolSoftError into a response.

    It also renews the credentials for views that use `schoolsoft_required`, checks that the
    session is still valid, and keeps personal responses out of caches.
    """

    sync_capable = True
    async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self.get_response = get_response
        self.is_async = iscoroutinefunction(get_response)
        if self.is_async:
            markcoroutinefunction(self)
            # Give Django async versions of these hooks under ASGI. It would otherwise run the sync
            # versions in a thread on every request.
            self.process_view: Callable[..., Any] = self._aprocess_view
            self.process_template_response: Callable[..., Any] = self._abefore_render
        else:
            self.process_view = self._process_view
            self.process_template_response = self._before_render

    def __call__(self, request: HttpRequest) -> Any:
        """Return the response, after running the work that was deferred until the view ended."""
        if self.is_async:
            return self._acall(request)
        deferred = after_view.Queue()
        try:
            with after_view.using(deferred), _prepare_request(request) as cache_policy:
                if _must_reject_session(request):
                    return _reject_ended_session(request)
                response = self.get_response(request)
                if _is_post_to_our_form(request):
                    response = _process_form_response(request, response)
                return cache_policy.apply(response)
        finally:
            deferred.run()

    async def _acall(self, request: HttpRequest) -> Any:
        deferred = after_view.Queue()
        response = None
        try:
            with after_view.using(deferred), _prepare_request(request) as cache_policy:
                if _must_reject_session(request):
                    return await sync_to_async(_reject_ended_session)(request)
                response = await self.get_response(request)
                if _is_post_to_our_form(request):
                    response = await sync_to_async(_process_form_response)(request, response)
                return cache_policy.apply(response)
        finally:
            # If there is no response, the client may have disconnected while a sync view is still
            # running and adding to `deferred`. sync_to_async() uses the same thread as that view,
            # so deferred.run() starts only after the view has finished. A streaming response may
            # yet begin a renewal, which the request must wait for.
            if response is None or response.streaming or deferred.close():
                await sync_to_async(deferred.run)()

    def _process_view(self, request: HttpRequest, view: Any, *args: Any) -> HttpResponse | None:
        if hasattr(view, "schoolsoft_cookies"):
            try:
                ensure_credentials(request, view.schoolsoft_cookies)
            except SchoolSoftError as error:
                return _respond_before_view(request, error)
        return None

    async def _aprocess_view(
        self, request: HttpRequest, view: Any, *args: Any
    ) -> HttpResponse | None:
        if hasattr(view, "schoolsoft_cookies"):
            try:
                await aensure_credentials(request, view.schoolsoft_cookies)
            except SchoolSoftError as error:
                return await sync_to_async(_respond_before_view)(request, error)
        return None

    def _before_render(self, request: HttpRequest, response: HttpResponse) -> HttpResponse:
        """Keep cache_page from storing a REST framework response that used a user's credentials.

        cache_page decides that from a flag on the request, so the flag must be cleared. REST
        framework has its own Request object with its own flag, which middleware can reach only
        through the response.
        """
        policy = page_cache.current_policy.get()
        if policy and policy.is_private:
            policy.mark_private(getattr(response, "renderer_context", {}).get("request"))
            policy.allow_caching_if_public(response)
        return response

    async def _abefore_render(self, request: HttpRequest, response: HttpResponse) -> HttpResponse:
        return self._before_render(request, response)

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        """Return the response for a SchoolSoftError, or None for any other exception."""
        if isinstance(error, SchoolSoftError):
            return responses.error_response(request, error)
        return None


@contextmanager
def _prepare_request(request: Any) -> Iterator[page_cache.CachePolicy]:
    """Add `request.schoolsoft`, and yield the CachePolicy that keeps the response out of caches.

    Also make `request.user` check, when it is first loaded, that the session is still valid.
    """
    cache_policy = page_cache.CachePolicy(request)
    page_cache.current_policy.set(cache_policy)
    sessions.verify_user_lazily(request)
    request.schoolsoft = client_for_request(request)
    if request.method == "POST":
        # Hide the passwords from error reports even if the request fails before it reaches a view.
        vars(request).setdefault("sensitive_post_parameters", ("password", "local_password"))
    try:
        yield cache_policy
    finally:
        page_cache.current_policy.set(None)


def _must_reject_session(request: HttpRequest) -> bool:
    """Return whether earlier middleware has loaded the user from a session that has ended.

    That middleware may have granted access to the user, so the request must be rejected. Return
    False for the app's own pages and LOGIN_URL, because they are open to everyone.
    """
    return sessions.stale_user_already_loaded(request) and not page_urls.is_own_page(
        request, request.path
    )


def _reject_ended_session(request: HttpRequest) -> HttpResponse:
    bool(request.user)  # Loading the user verifies the session, and flushes it since it has ended.
    return responses.error_response(request, ReauthenticationRequired("The session has ended."))


def _respond_before_view(request: Any, error: SchoolSoftError) -> HttpResponse | None:
    """Return an error response for a failed credential renewal, or None to run the view.

    If the user seems to have no SchoolSoft account, run the view anyway, because one of its
    decorators may still authenticate the user. If none does, `schoolsoft_required` raises the same
    error again. A NotAllowed error never lets the view run.
    """
    if request.schoolsoft or isinstance(error, NotAllowed):
        return responses.error_response(request, error)
    return None


def _is_post_to_our_form(request: Any) -> bool:
    """Return whether this is a POST to one of the app's CSRF-protected views."""
    view = getattr(request.resolver_match, "func", None)
    is_ours = request.method == "POST" and hasattr(view, "schoolsoft_form_route")
    return is_ours and not getattr(view, "csrf_exempt", False)


def _process_form_response(request: Any, response: HttpResponse) -> HttpResponse:
    """Mask the posted `local_password`, and replace Django's CSRF failure page with ours.

    Masking keeps the user's password for this site out of error reports. Neither step can be left
    to the view, because the CSRF middleware may keep the view from running.
    """
    hide_local_password(request)
    failed_csrf = response.status_code == 403 and not hasattr(request, "csrf_processing_done")
    if failed_csrf and settings.CSRF_FAILURE_VIEW == global_settings.CSRF_FAILURE_VIEW:
        return responses.csrf_failure_page(request, request.resolver_match.func)
    return response
