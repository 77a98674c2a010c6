"""The views that connect and disconnect an OAuth 2.0 provider."""

from typing import Any
from urllib.parse import urlencode

from django.conf import settings
from django.contrib.auth.decorators import login_not_required
from django.contrib.auth.mixins import LoginRequiredMixin
from django.contrib.auth.views import RedirectURLMixin, redirect_to_login
from django.db import IntegrityError, transaction
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import render, resolve_url
from django.template.loader import render_to_string
from django.urls import reverse
from django.utils.decorators import method_decorator
from django.utils.translation import gettext as _
from django.views.decorators.cache import never_cache
from django.views.decorators.csrf import csrf_protect
from django.views.generic import View

from ..circuit_breaker import CircuitBreaker
from ..exceptions import SchoolSoftError, SignInExpired
from ..http.parsing import Tokens, clean_parameter
from ..http.pkce import PKCE
from ..logs import cause_of
from ..pages import responses
from ..pages.wording import message_for
from ..signin import notices, pending
from ..views.base import NonAtomicMixin, prefetch_or_repeat_response
from . import providers
from .client import connection_for
from .exceptions import AccessDenied, ConnectionRequired, RevocationFailed, error_for_code
from .models import Connection


# Require login with LoginRequiredMixin instead of LoginRequiredMiddleware. The middleware would
# copy the callback URL, with its secret authorization code, into `next`.
@method_decorator([login_not_required, csrf_protect, never_cache], name="dispatch")
class ProviderView(NonAtomicMixin, LoginRequiredMixin, RedirectURLMixin, View):
    """The base view for one provider, which the URL names. It requires a signed-in user."""

    def setup(self, request: HttpRequest, *args: Any, **kwargs: Any) -> None:
        """Look up the provider that the URL names. Raise Http404 if there is none."""
        super().setup(request, *args, **kwargs)
        if kwargs["name"] not in providers.configured():
            raise Http404("No such provider.")
        self.provider = providers.get(kwargs["name"])
        self.purpose = f"oauth2:{self.provider.name}:{request.user.pk}"

    def handle_no_permission(self) -> HttpResponseRedirect:
        """Return a redirect to the login page, which leads on to the page with the buttons."""
        # Never pass this request's own URL, which may need a POST.
        choice = reverse("schoolsoft_oauth2:connect", args=[self.provider.name])
        query = urlencode({self.redirect_field_name: self.get_success_url()})
        return redirect_to_login(f"{choice}?{query}", self.get_login_url())

    def http_method_not_allowed(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        """Return a 405 page with a Connect or Disconnect button, for a user who opens the URL."""
        response = super().http_method_not_allowed(request, *args, **kwargs)
        response.content = self.render_choice()
        return response

    def render_choice(self) -> str:
        """Return the HTML of a page with buttons to connect or disconnect this provider."""
        connection = connection_for(self.request.user, self.provider.name).connection
        context = {
            "provider": self.provider,
            "is_connected": connection is not None and not connection.needs_sign_in,
            "has_tokens": connection is not None and connection.is_active,
            "next": self.get_success_url(),
        }
        return render_to_string("schoolsoft_oauth2/choose.html", context, self.request)

    def get_default_redirect_url(self) -> str:
        """Return LOGIN_REDIRECT_URL, which is used if the request has no safe `next`."""
        return resolve_url(settings.LOGIN_REDIRECT_URL)

    def done(self, message: str, target: str) -> HttpResponse:
        """Add a success message that names the provider, and return a redirect to `target`."""
        notices.add_notice(self.request, message % {"name": self.provider.label})
        return HttpResponseRedirect(target)

    def tell(self, error: SchoolSoftError, target: str) -> HttpResponse:
        """Return a page that shows the error, with `target` as the URL to go on to.

        This does not use django.contrib.messages, because some sites never display those.
        """
        providers.label_error(self.provider.name, error)
        responses.log_request_failure(self.request, error)
        connection = connection_for(self.request.user, self.provider.name).connection
        context = {
            "is_connected": connection is not None and not connection.needs_sign_in,
            "error": error,
            "message": message_for(error),
            "next": target,
            "has_way_back": True,
            "cause": cause_of(error) if settings.DEBUG else "",
        }
        context["provider"] = "" if isinstance(error, RevocationFailed) else self.provider.name
        # Use 200 if the user got what they asked for: they declined to connect, or they
        # disconnected and only the revocation failed.
        status = 200 if isinstance(error, AccessDenied | RevocationFailed) else error.status
        return render(self.request, ConnectionRequired.template_name, context, status=status)


class ConnectView(ProviderView):
    """Starts connecting a provider."""

    def get(self, request: HttpRequest, name: str) -> HttpResponse:
        """Return the page with the Connect button.

        The status is 200 if the request has a safe `next` URL, as it does when an htmx or Turbo
        request is redirected here because the user must connect. Otherwise the status is 405,
        because connecting needs a POST.
        """
        if self.get_redirect_url():
            return HttpResponse(self.render_choice())
        response: HttpResponse = self.http_method_not_allowed(request)
        return response

    def post(self, request: HttpRequest, name: str) -> HttpResponse:
        """Save the pending authorization, and return a redirect to the provider's consent page."""
        callback = request.build_absolute_uri(reverse("schoolsoft_oauth2:callback", args=[name]))
        pkce = PKCE()
        pending.save_pending(request, self.purpose, pkce, self.get_success_url(), callback=callback)
        return HttpResponseRedirect(self.provider.page_url(pkce, callback))


class CallbackView(ProviderView):
    """The redirect URI that the provider sends the browser back to."""

    http_method_names = ("get",)

    def handle_no_permission(self) -> HttpResponseRedirect:
        """Return a redirect to the login page, with no `next`, since this URL holds a secret."""
        return HttpResponseRedirect(resolve_url(self.get_login_url()))

    def get(self, request: HttpRequest, name: str) -> HttpResponse:
        """Exchange the code and store the tokens. Return a redirect to `next`, or an error page."""
        if response := prefetch_or_repeat_response(request):
            return response
        try:
            pkce, context = pending.pop_pending(request, self.purpose, request.GET.get("state"))
        except SignInExpired as error:
            return self.tell(error, error.context.get("next", self.get_default_redirect_url()))
        try:
            tokens = self._exchange_code(pkce, context["callback"])
        except SchoolSoftError as error:
            return self.tell(error, context["next"])
        _save_connection(request.user.pk, name, tokens)
        pending.mark_finished(request, context["next"])
        return self.done(_("%(name)s is connected."), context["next"])

    def _exchange_code(self, pkce: PKCE, callback: str) -> Tokens:
        """Return the tokens for the callback's code, or raise the error that it reports."""
        query = self.request.GET
        try:
            if "error" in query:
                raise error_for_code(query["error"])
            code = clean_parameter(query.get("code"))
            if not code:
                raise SignInExpired("The callback has no usable code.")
            with CircuitBreaker(self.provider.root_url).guard(self.request.user.pk):
                return self.provider.exchange_code(code, pkce, callback)
        except ConnectionRequired:  # At this step, invalid_grant means that the code expired.
            raise SignInExpired("The provider refused the code.") from None


class DisconnectView(ProviderView):
    """Disconnects a provider."""

    def post(self, request: HttpRequest, name: str) -> HttpResponse:
        """Erase and revoke the tokens, and redirect. Return an error page if revocation fails."""
        try:
            connection_for(request.user, name).revoke()
        except RevocationFailed as error:
            return self.tell(error, self.get_success_url())
        return self.done(_("%(name)s is disconnected."), self.get_success_url())


def _save_connection(user_id: Any, provider: str, tokens: Tokens) -> None:
    """Store new tokens in the user's Connection. Create the row if it does not exist."""
    values = Connection.token_fields(tokens)
    row = Connection.rows().filter(user=user_id, provider=provider)
    if not row.update(**values):
        try:
            with transaction.atomic(using=row.db):
                row.create(user_id=user_id, provider=provider, **values)
        except IntegrityError:  # A request from another tab has just created the row.
            row.update(**values)
