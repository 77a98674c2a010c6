"""The two ways out."""

from typing import Any

from django.contrib import auth
from django.contrib.auth import views as auth_views
from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import render
from django.urls import reverse
from django.utils.decorators import method_decorator

from ..models import SchoolSoftAccount
from ..signin import sessions
from .base import NonAtomicMixin


@method_decorator(login_not_required, name="dispatch")
class LogoutView(NonAtomicMixin, auth_views.LogoutView):
    """Keeps the tokens, which other devices and background jobs use."""

    template_name = "schoolsoft_auth/logged_out.html"


class DisconnectView(LogoutView):
    """Erases the tokens. A session that was opened with a local password goes on."""

    def post(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        user = request.user
        if user.is_authenticated:
            account = SchoolSoftAccount.of(user)
        elif not (account := sessions.suspended_account(request)):
            # Not "disconnected": we do not know who this is, and have erased nothing.
            return HttpResponseRedirect(reverse("schoolsoft_auth:login"))
        if account:
            account.disconnect()
            if sessions.is_through_schoolsoft(request.session) or not (
                account.user.has_usable_password()
            ):
                auth.logout(request)
        if (target := self.get_success_url()) != request.path:
            return HttpResponseRedirect(target)
        return render(request, "schoolsoft_auth/disconnected.html")
