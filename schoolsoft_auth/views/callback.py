"""The return from SchoolSoft's own page."""

from typing import Any
from urllib.parse import urlencode

from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.decorators import method_decorator
from django.views.decorators.cache import never_cache
from django.views.generic import View

from .. import compat, responses
from ..backends import get_backend, login
from ..exceptions import SchoolSoftError, SignInExpired
from ..secrecy import Secret
from ..signin import callbacks
from ..signin.flow import Attempt
from .base import NonAtomicMixin, answer_without_finishing
from .connect import connected
from .login import why_not_connect


@method_decorator([login_not_required, never_cache], name="dispatch")
class CallbackView(NonAtomicMixin, View):
    """Where SchoolSoft's own page sends the browser back to."""

    http_method_names = ("get",)

    def get(self, request: HttpRequest) -> HttpResponse:
        if response := answer_without_finishing(request):
            return response
        context: dict[str, Any] = {}
        role = ""
        try:
            proof, context = callbacks.take(request, "browser", request.GET.get("state"))
            attempt = Attempt.from_json(context["attempt"], proof, request.user)
            role = attempt.role
            link_to = self._user_who_began(context["link_to"]) if context["link_to"] else None
            code = Secret(request.GET.get("code", ""))
            user = compat.call(get_backend()[0], "finish", request, attempt, code, link_to=link_to)
        except SchoolSoftError as error:
            page = reverse(f"schoolsoft_auth:{'connect' if context.get('link_to') else 'login'}")
            again = urlencode({"next": context.get("next", ""), "role": role})
            return responses.as_page(request, error, "", f"{page}?{again}")
        if not link_to:
            login(request, user)
        callbacks.note_finished(request, context["next"])
        return (
            connected(request, context["next"])
            if link_to
            else HttpResponseRedirect(context["next"])
        )

    def _user_who_began(self, pk: str) -> Any:
        user = self.request.user
        if not user.is_authenticated or str(user.pk) != pk:
            raise SignInExpired("Another user began this connection.")
        if error := why_not_connect(user):
            raise error
        return user
