"""Attaching a SchoolSoft account to a local user."""

from typing import Any

from django.contrib import messages
from django.contrib.auth import views as auth_views
from django.http import HttpRequest, HttpResponse, HttpResponseBase, HttpResponseRedirect
from django.urls import reverse
from django.utils.translation import gettext as _

from .. import responses
from ..forms import ConnectForm, ConnectStartForm
from ..signin import callbacks
from .base import hide_local_password
from .login import LoginView, why_not_connect, with_errors_of


class ConnectView(LoginView):
    """Attaches a SchoolSoft account to the local user who is signed in, by either method."""

    template_name = "schoolsoft_auth/connect.html"
    form_route = "connect"

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        self.posted = hide_local_password(request)
        if not request.user.is_authenticated:
            return auth_views.redirect_to_login(request.get_full_path())
        if error := why_not_connect(request.user):
            if request.method == "GET":  # That page says why, and what can be done.
                return HttpResponseRedirect(reverse("schoolsoft_auth:account"))
            if target := callbacks.finished(request):
                return HttpResponseRedirect(target)
            return responses.as_page(request, error, "")
        return super().dispatch(request, *args, **kwargs)

    def get_form_kwargs(self) -> dict[str, Any]:
        return super().get_form_kwargs() | ({"data": self.posted} if self.posted else {})

    def get_form_class(self) -> Any:
        data = self.request.POST
        by_browser = data and (data.get("method") == "browser" or "username" not in data)
        return ConnectStartForm if by_browser else ConnectForm

    def form_valid(self, form: Any) -> HttpResponse:
        if form.method == "browser":
            return self.send_to_schoolsoft(form.attempt, link_to=str(self.request.user.pk))
        callbacks.note_finished(self.request, target := self.get_success_url())
        return connected(self.request, target)

    def form_invalid(self, form: Any) -> HttpResponse:
        return super().form_invalid(
            with_errors_of(form, ConnectForm) if form.method == "browser" else form
        )


def connected(request: HttpRequest, target: str) -> HttpResponse:
    messages.success(request, _("Your SchoolSoft account is connected."), fail_silently=True)
    return HttpResponseRedirect(target)
