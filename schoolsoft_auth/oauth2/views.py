import logging
from typing import Any

from django.conf import settings
from django.contrib import messages
from django.contrib.auth.mixins import LoginRequiredMixin
from django.contrib.auth.views import RedirectURLMixin
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import render, resolve_url
from django.template.loader import render_to_string
from django.urls import reverse
from django.utils.decorators import method_decorator
from django.utils.translation import gettext as _
from django.views.decorators.cache import never_cache
from django.views.decorators.csrf import csrf_protect
from django.views.generic import View

from ..exceptions import SchoolSoftError, SignInExpired
from ..signin import callbacks
from ..tokens.outages import Outage
from ..views.base import NonAtomicMixin, answer_without_finishing
from ..wire.parsing import credential
from ..wire.pkce import Proof
from . import providers, wire
from .client import connection_for, store
from .exceptions import AccessDenied, ConnectionRequired, RevocationFailed, for_code

logger = logging.getLogger("schoolsoft_auth")


@method_decorator([csrf_protect, never_cache], name="dispatch")
class ProviderView(NonAtomicMixin, LoginRequiredMixin, RedirectURLMixin, View):
    def setup(self, request: HttpRequest, *args: Any, **kwargs: Any) -> None:
        super().setup(request, *args, **kwargs)
        if kwargs["name"] not in providers.configured():
            raise Http404("No such provider.")
        self.provider = providers.get(kwargs["name"])
        self.purpose = f"oauth2:{self.provider.name}:{request.user.pk}"

    def handle_no_permission(self) -> HttpResponseRedirect:
        # With no `next`: none of these routes can be returned to, and one has a code in its URL.
        return HttpResponseRedirect(resolve_url(self.get_login_url()))

    def http_method_not_allowed(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        """Someone has opened the address of a button. Show the way on, not a blank page."""
        response = super().http_method_not_allowed(request, *args, **kwargs)
        is_connected = connection_for(request.user, self.provider.name)
        context: dict[str, object] = {"provider": self.provider, "is_connected": is_connected}
        context["next"] = self.get_success_url()
        response.content = render_to_string("schoolsoft_oauth2/choose.html", context, request)
        return response

    def get_default_redirect_url(self) -> str:
        return resolve_url(settings.LOGIN_REDIRECT_URL)

    def done(self, message: str, target: str) -> HttpResponse:
        messages.success(self.request, message % {"name": self.provider.label}, fail_silently=True)
        return HttpResponseRedirect(target)

    def tell(self, error: SchoolSoftError, target: str) -> HttpResponse:
        """Show a page, not a flash message: the site may display none."""
        self.provider.explain(error)
        context = {
            "error": error,
            "message": _(error.message),
            "next": target,
            "has_way_back": True,
        }
        context["provider"] = "" if isinstance(error, RevocationFailed) else self.provider.name
        # Saying no, and erasing one's tokens, both did what the person asked for.
        status = 200 if isinstance(error, AccessDenied | RevocationFailed) else error.status
        return render(self.request, ConnectionRequired.template_name, context, status=status)


class ConnectView(ProviderView):
    def post(self, request: HttpRequest, name: str) -> HttpResponse:
        callback = request.build_absolute_uri(reverse("schoolsoft_oauth2:callback", args=[name]))
        proof = Proof()
        callbacks.put(request, self.purpose, proof, self.get_success_url(), callback=callback)
        return HttpResponseRedirect(wire.authorize_url(self.provider, proof, callback))


class CallbackView(ProviderView):
    http_method_names = ("get",)

    def get(self, request: HttpRequest, name: str) -> HttpResponse:
        if response := answer_without_finishing(request):
            return response
        context = {"next": self.get_default_redirect_url()}
        try:
            proof, context = callbacks.take(request, self.purpose, request.GET.get("state"))
            if "error" in request.GET:
                raise for_code(request.GET["error"])
            if not (code := credential(request.GET.get("code"))):
                raise SignInExpired("The callback has no usable code.")
            with Outage(self.provider.root_url).watch(request.user.pk):
                granted = wire.exchange(self.provider, code, proof, context["callback"])
        except ConnectionRequired:  # Here, invalid_grant is about the code.
            return self.tell(SignInExpired(), context["next"])
        except SchoolSoftError as error:
            logger.warning("Could not connect %s: %s", name, error)
            return self.tell(error, context["next"])
        store(request.user.pk, self.provider, granted)
        callbacks.note_finished(request, context["next"])
        return self.done(_("%(name)s is connected."), context["next"])


class DisconnectView(ProviderView):
    def post(self, request: HttpRequest, name: str) -> HttpResponse:
        try:
            connection_for(request.user, name).revoke()
        except RevocationFailed as error:
            return self.tell(error, self.get_success_url())
        return self.done(_("%(name)s is disconnected."), self.get_success_url())
