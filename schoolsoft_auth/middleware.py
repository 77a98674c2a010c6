from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.http import HttpRequest, HttpResponse

from . import responses
from .client import client_for_request
from .decorators import aready, ready
from .exceptions import NotAllowed, ReauthenticationRequired, SchoolSoftError
from .signin import sessions
from .storage import transactions


class SchoolSoftMiddleware:
    """Sets `request.schoolsoft`, readies marked views, and answers for our exceptions."""

    sync_capable = True
    async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self.get_response = get_response
        self.is_async = iscoroutinefunction(get_response)
        if self.is_async:
            markcoroutinefunction(self)
        # Picked here, or Django would spend a thread on it at every async request.
        self.process_view = self._aprocess_view if self.is_async else self._process_view

    def __call__(self, request: HttpRequest) -> Any:
        if self.is_async:
            return self._acall(request)
        writes = self._begin(request)
        try:
            if sessions.has_fooled_earlier_middleware(request):
                return self._refuse(request)
            return self.get_response(request)
        finally:
            transactions.redo(writes)

    async def _acall(self, request: HttpRequest) -> Any:
        writes = self._begin(request)
        response = None
        try:
            if sessions.has_fooled_earlier_middleware(request):
                return await sync_to_async(self._refuse)(request)
            response = await self.get_response(request)
            return response
        finally:
            # With no response the browser has left, and a sync view may yet write and roll back.
            if writes or response is None:
                await sync_to_async(transactions.redo)(writes)

    def _begin(self, request: Any) -> transactions.Writes:
        sessions.guard(request)
        request.schoolsoft = client_for_request(request)
        return transactions.record()

    def _refuse(self, request: HttpRequest) -> HttpResponse:
        bool(request.user)  # Flushes the session.
        return responses.for_error(request, ReauthenticationRequired("The session has ended."))

    def _process_view(self, request: HttpRequest, view: Any, *args: Any) -> HttpResponse | None:
        if hasattr(view, "schoolsoft_cookies"):
            try:
                ready(request, view.schoolsoft_cookies)
            except SchoolSoftError as error:
                return self._answer_early(request, error)
        return None

    async def _aprocess_view(
        self, request: HttpRequest, view: Any, *args: Any
    ) -> HttpResponse | None:
        if hasattr(view, "schoolsoft_cookies"):
            try:
                await aready(request, view.schoolsoft_cookies)
            except SchoolSoftError as error:
                return await sync_to_async(self._answer_early)(request, error)
        return None

    def _answer_early(self, request: Any, error: SchoolSoftError) -> HttpResponse | None:
        # With no account there was nothing to ready. An outer decorator may yet find the user, or
        # have its own answer; if not, the view's guard raises the same error.
        if request.schoolsoft or isinstance(error, NotAllowed):
            return responses.for_error(request, error)
        return None

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        return responses.for_error(request, error) if isinstance(error, SchoolSoftError) else None
