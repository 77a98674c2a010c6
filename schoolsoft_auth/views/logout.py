"""The logout and disconnect views. A GET shows a confirmation page."""

from typing import Any

from django.contrib import auth
from django.contrib.auth import views as auth_views
from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.decorators import method_decorator

from ..accounts import sessions, users
from ..grants import nonce
from ..models import SchoolSoftAccount
from ..pages import page_urls
from ..signin import remembered
from .base import NonAtomicMixin


@method_decorator(login_not_required, name="dispatch")
class LogoutView(NonAtomicMixin, auth_views.LogoutView):
    """Ends this session. The tokens are kept, because other devices and jobs use them."""

    http_method_names = ("get", "head", "post", "options")
    template_name = "schoolsoft_auth/logged_out.html"
    question_template_name = "schoolsoft_auth/logout.html"
    form_route = "logout"

    def get(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Return the confirmation page, or the "signed out" page if nobody is signed in."""
        account = sessions.get_account(request)
        if request.user.is_authenticated or account:
            return self.ask(account)
        return super().get(request, *args, **kwargs)

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        """Return the context, with what a user who has a local password needs to sign in again."""
        defaults = {
            "redirect_field_name": self.redirect_field_name,
            "is_unlinked": sessions.is_unlinked(self.request.session),
            "site_login_url": page_urls.site_login_url(self.request),
            "home_url": page_urls.home_url(),
        }
        return defaults | super().get_context_data(**kwargs)

    def post(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Log the user out, and return a redirect."""
        account = sessions.get_account(request)
        unlinked = request.session.get(sessions.UNLINKED)
        auth.logout(request)
        if unlinked:  # The next pages must warn against signing in with SchoolSoft.
            request.session[sessions.UNLINKED] = unlinked
        response = self.leave()
        return remembered.remember_role(request, response, account.role) if account else response

    def leave(self) -> HttpResponse:
        """Return the redirect that follows a logout.

        The response sets a header and a short-lived cookie, so that the Back button cannot show a
        private page.
        """
        target = self.get_success_url()
        response: HttpResponse = HttpResponseRedirect(target)
        # If a subclass signs out on GET, redirecting to this same URL would loop forever.
        if self.request.method != "POST" and target == self.request.path:
            response = self.render_to_response(self.get_context_data())
        # Drop the site's earlier pages from the browser's HTTP cache and back/forward cache. This
        # misses the page with the form, which is not cached yet, so pages.js handles that one.
        response["Clear-Site-Data"] = '"cache"'
        # Chromium drops a `no-store` page from its back/forward cache only when a cookie changes,
        # and it does not always notice the change to the session cookie.
        secure = self.request.is_secure()
        response.set_cookie(
            "schoolsoft_left", nonce(), 5, secure=secure, httponly=True, samesite="Lax"
        )
        return response

    def ask(self, account: SchoolSoftAccount | None) -> HttpResponse:
        """Return the page that asks the user to confirm."""
        self.template_name = self.question_template_name
        context = self.get_context_data(
            signed_in_as=users.display_name(account.user if account else self.request.user),
            has_access=account is not None and account.is_active,
            is_link=account is not None and account.is_link,
            next=self.get_redirect_url(),
        )
        return self.render_to_response(context)


class DisconnectView(LogoutView):
    """Erases the user's tokens. A session that was opened with a local password continues."""

    template_name = "schoolsoft_auth/disconnected.html"
    question_template_name = "schoolsoft_auth/disconnect.html"
    form_route = "disconnect"

    def get(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Return a page that asks the user to confirm, or that says they have disconnected.

        Return a redirect instead if they have no account.
        """
        account = sessions.get_account(request)
        if account and account.can_disconnect:
            return self.ask(account)
        if sessions.has_disconnected(request.session):
            return self.render_to_response(self.get_context_data(**kwargs))
        if request.user.is_authenticated:
            return HttpResponseRedirect(reverse("schoolsoft_auth:account"))
        return auth_views.redirect_to_login(request.path, reverse("schoolsoft_auth:login"))

    def post(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Disconnect the account, log the user out, and return a redirect.

        A user who has a local password and did not log in with SchoolSoft stays logged in.
        """
        if account := sessions.get_account(request):
            account.disconnect()
            # A user whose password field is empty also counts as having a local password here,
            # because has_usable_password() returns True for them.
            is_local = account.user.has_usable_password()
            if sessions.is_schoolsoft_session(request.session) or not is_local:
                auth.logout(request)
            sessions.mark_disconnected(request.session, account)
        elif not (request.user.is_authenticated or sessions.has_disconnected(request.session)):
            # The session has ended, so nothing was erased. Ask again after a sign-in.
            return auth_views.redirect_to_login(request.path, reverse("schoolsoft_auth:login"))
        return self.leave()
