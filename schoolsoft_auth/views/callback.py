"""The callback that finishes a sign-in on SchoolSoft's own page."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import urlencode

from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.decorators import method_decorator
from django.views.decorators.cache import never_cache
from django.views.generic import View

from ..accounts import users
from ..backends import get_backend, login
from ..conf import conf
from ..exceptions import SchoolSoftError, SignInExpired
from ..http.pkce import PKCE
from ..pages import responses
from ..redaction import Secret
from ..signin import compat, pending, remembered
from ..signin.flow import Attempt
from .base import NonAtomicMixin, prefetch_or_repeat_response
from .connect import redirect_after_connect
from .login import user_refusal


@method_decorator([login_not_required, never_cache], name="dispatch")
class CallbackView(NonAtomicMixin, View):
    """The redirect URI that SchoolSoft's sign-in page sends the browser back to."""

    http_method_names = ("get",)

    def get(self, request: HttpRequest) -> HttpResponse:
        """Finish the sign-in and return a redirect to `next`, or return an error page."""
        if response := prefetch_or_repeat_response(request):
            return response
        context: dict[str, Any] = {}
        try:
            pkce, context = pending.pop_pending(request, "browser", request.GET.get("state"))
            attempt = Attempt.from_json(context["attempt"], pkce, request.user)
            link_to = self._user_who_began(context["link_to"]) if context["link_to"] else None
            code = Secret(request.GET.get("code", ""))
            user = compat.call(get_backend()[0], "finish", request, attempt, code, link_to=link_to)
        except SchoolSoftError as error:
            return self._error_page(error, context)
        if not link_to:
            login(request, user)
        pending.mark_finished(request, context["next"])
        if link_to:
            response = redirect_after_connect(request, context["next"])
        else:
            response = HttpResponseRedirect(context["next"])
        return remembered.remember(request, response, attempt)

    def _error_page(self, error: SchoolSoftError, popped: Mapping[str, Any]) -> HttpResponse:
        """Return the error page. `popped` is the pending sign-in's context, if one was waiting."""
        saved = popped or getattr(error, "context", {})
        route = "connect" if saved.get("link_to") else "login"
        form_url = reverse(f"schoolsoft_auth:{route}")
        retry_url = saved.get("back") or f"{form_url}?{urlencode({'next': saved.get('next', '')})}"
        chosen = {"role": ""}
        if saved:
            attempt = Attempt.from_json(saved["attempt"], PKCE())
            chosen["role"] = attempt.role
            if attempt.school != conf.SCHOOLS.only:
                chosen["school"] = str(attempt.school)
        context = {"retry_url": f"{retry_url}&{urlencode(chosen)}"}
        # If no sign-in was waiting for this callback but the user is signed in, say so on the page.
        # They may have pressed the Back button and submitted SchoolSoft's page again.
        if not popped and route == "login" and self.request.user.is_authenticated:
            context["signed_in_as"] = users.display_name(self.request.user)
        return responses.error_page(self.request, error, "", **context)

    def _user_who_began(self, pk: str) -> Any:
        """Return the signed-in user, who must be the one who started connecting an account.

        `pk` is the primary key of the user who started. Raise SignInExpired if that user is no
        longer signed in, and NotAllowed if they are no longer permitted to connect an account.
        """
        user = self.request.user
        if not user.is_authenticated or str(user.pk) != pk:
            raise SignInExpired("Another user began this connection.")
        if error := user_refusal(user):
            raise error
        return user
