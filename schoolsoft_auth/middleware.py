from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import global_settings, settings
from django.http import HttpRequest, HttpResponse

from . import responses
from .client import client_for_request
from .decorators import aready, ready
from .exceptions import NotAllowed, ReauthenticationRequired, SchoolSoftError
from .signin import sessions
from .storage import transactions
from .tokens import page_cache
from .views.base import hide_local_password, our_form_view


class SchoolSoftMiddleware:
    """Sets `request.schoolsoft`, readies marked views, and answers for our exceptions."""

    sync_capable = True
    async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self.get_response = get_response
        self.is_async = iscoroutinefunction(get_response)
        if self.is_async:
            markcoroutinefunction(self)
        # Picked here, or Django would spend a thread on them at every async request.
        self.process_view = self._aprocess_view if self.is_async else self._process_view
        self.process_template_response = (
            self._abefore_render if self.is_async else self._before_render
        )

    def __call__(self, request: HttpRequest) -> Any:
        if self.is_async:
            return self._acall(request)
        writes = transactions.record()
        try:
            with _serving(request) as page:
                if sessions.has_fooled_earlier_middleware(request):
                    return _refuse(request)
                response = self.get_response(request)
                if our_form_view(request):
                    response = _after_form(request, response)
                return page.finish(response)
        finally:
            transactions.redo(writes)

    async def _acall(self, request: HttpRequest) -> Any:
        writes, response = transactions.record(), None
        try:
            with _serving(request) as page:
                if sessions.has_fooled_earlier_middleware(request):
                    return await sync_to_async(_refuse)(request)
                response = await self.get_response(request)
                if our_form_view(request):
                    response = await sync_to_async(_after_form)(request, response)
                return page.finish(response)
        finally:
            # With no response the browser has left, and a sync view may yet write and roll back.
            if writes or response is None:
                await sync_to_async(transactions.redo)(writes)

    def _process_view(self, request: HttpRequest, view: Any, *args: Any) -> HttpResponse | None:
        if hasattr(view, "schoolsoft_cookies"):
            try:
                ready(request, view.schoolsoft_cookies)
            except SchoolSoftError as error:
                return _answer_early(request, error)
        return None

    async def _aprocess_view(
        self, request: HttpRequest, view: Any, *args: Any
    ) -> HttpResponse | None:
        if hasattr(view, "schoolsoft_cookies"):
            try:
                await aready(request, view.schoolsoft_cookies)
            except SchoolSoftError as error:
                return await sync_to_async(_answer_early)(request, error)
        return None

    def _before_render(self, request: HttpRequest, response: HttpResponse) -> HttpResponse:
        """Here an unmarked REST framework view shows its wrapper of the request, just in time."""
        if (page := page_cache.current.get()) and page.is_personal:
            page.note_use(getattr(response, "renderer_context", {}).get("request"))
            page.allow_if_public(response)
        return response

    async def _abefore_render(self, request: HttpRequest, response: HttpResponse) -> HttpResponse:
        return self._before_render(request, response)

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        return responses.for_error(request, error) if isinstance(error, SchoolSoftError) else None


@contextmanager
def _serving(request: Any) -> Iterator[page_cache.Page]:
    page_cache.current.set(page := page_cache.Page(request))
    sessions.guard(request)
    request.schoolsoft = client_for_request(request)
    if request.method == "POST":  # Our views say so too, but a crash may come before they can.
        vars(request).setdefault("sensitive_post_parameters", ("password", "local_password"))
    try:
        yield page
    finally:
        page_cache.current.set(None)


def _refuse(request: HttpRequest) -> HttpResponse:
    bool(request.user)  # Flushes the session.
    return responses.for_error(request, ReauthenticationRequired("The session has ended."))


def _answer_early(request: Any, error: SchoolSoftError) -> HttpResponse | None:
    # With no account there was nothing to ready. An outer decorator may yet find the user, or
    # have its own answer; if not, the view's guard raises the same error.
    if request.schoolsoft or isinstance(error, NotAllowed):
        return responses.for_error(request, error)
    return None


def _after_form(request: HttpRequest, response: HttpResponse) -> HttpResponse:
    """Other middleware may have refused the form before our view saw it."""
    hide_local_password(request)
    failed_csrf = response.status_code == 403 and not hasattr(request, "csrf_processing_done")
    if failed_csrf and settings.CSRF_FAILURE_VIEW == global_settings.CSRF_FAILURE_VIEW:
        return responses.for_stale_form(request, getattr(our_form_view(request), "form_route", ""))
    return response
