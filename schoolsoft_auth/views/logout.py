"""The two ways out. A GET asks first, or says that it is done."""

from typing import Any

from django.contrib import auth
from django.contrib.auth import views as auth_views
from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.decorators import method_decorator

from .. import responses
from ..grants import State, nonce
from ..models import SchoolSoftAccount
from ..signin import sessions, users
from .base import NonAtomicMixin


@method_decorator(login_not_required, name="dispatch")
class LogoutView(NonAtomicMixin, auth_views.LogoutView):
    """Keeps the tokens, which other devices and background jobs use."""

    http_method_names = ("get", "head", "post", "options")
    template_name = "schoolsoft_auth/logged_out.html"
    question_template_name = "schoolsoft_auth/logout.html"
    form_route = "logout"

    def get(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        account = sessions.account_of(request)
        if request.user.is_authenticated or account:
            return self.ask(account)
        return super().get(request, *args, **kwargs)

    def post(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        auth.logout(request)
        return self.leave()

    def leave(self) -> HttpResponse:
        """Keep Back from showing the page before.

        Chromium keeps even a no-store page in memory until cookies change, and overlooks a single
        change if that page was the first after the sign-in. So it gets a redirect and one more.
        """
        response: HttpResponse = HttpResponseRedirect(target := self.get_success_url())
        if self.request.method != "POST" and target == self.request.path:  # A subclass's GET.
            response = self.render_to_response(self.get_context_data())
        secure = self.request.is_secure()
        response.set_cookie(
            "schoolsoft_left", nonce(), 5, secure=secure, httponly=True, samesite="Lax"
        )
        return response

    def ask(self, account: SchoolSoftAccount | None) -> HttpResponse:
        self.template_name = self.question_template_name
        context = self.get_context_data(
            signed_in_as=users.display_name(account.user if account else self.request.user),
            has_access=account is not None and account.state == State.ACTIVE,
            next=self.get_redirect_url(),
            home_url=responses.home_url(),
        )
        return self.render_to_response(context)


class DisconnectView(LogoutView):
    """Erases the tokens. A session that was opened with a local password goes on."""

    template_name = "schoolsoft_auth/disconnected.html"
    question_template_name = "schoolsoft_auth/disconnect.html"
    form_route = "disconnect"

    def get(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        account = sessions.account_of(request)
        if account and account.state != State.DISCONNECTED:
            return self.ask(account)
        if sessions.DISCONNECTED in request.session:
            return self.render_to_response(self.get_context_data(**kwargs))
        if request.user.is_authenticated:
            return HttpResponseRedirect(reverse("schoolsoft_auth:account"))
        return auth_views.redirect_to_login(request.path, reverse("schoolsoft_auth:login"))

    def post(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        if account := sessions.account_of(request):
            account.disconnect()
            is_local = account.user.has_usable_password()
            if sessions.is_through_schoolsoft(request.session) or not is_local:
                auth.logout(request)
            request.session[sessions.DISCONNECTED] = True
        elif not (request.user.is_authenticated or sessions.DISCONNECTED in request.session):
            # Not "disconnected": we do not know who this is, and have erased nothing.
            return HttpResponseRedirect(reverse("schoolsoft_auth:login"))
        return self.leave()
