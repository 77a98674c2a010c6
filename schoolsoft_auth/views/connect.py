"""The page where a signed-in Django user connects a SchoolSoft account."""

from typing import Any

from django.contrib.auth import views as auth_views
from django.core.exceptions import NON_FIELD_ERRORS
from django.http import HttpRequest, HttpResponse, HttpResponseBase, HttpResponseRedirect
from django.urls import reverse
from django.utils.translation import gettext as _

from ..accounts import sessions
from ..backends import login
from ..exceptions import NotAllowed
from ..forms import ConnectForm, ConnectStartForm, hide_local_password
from ..pages import responses
from ..signin import notices, pending, remembered
from .login import LoginView, connect_refusal, rebuild_with_errors, user_refusal


class ConnectView(LoginView):
    """Connects a SchoolSoft account to the signed-in user, by password or by browser sign-in."""

    template_name = "schoolsoft_auth/connect.html"
    form_route = "connect"
    _has_one_form = True

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        """Handle the request. Return a redirect or an error page if the user cannot connect."""
        self.posted = hide_local_password(request)
        if not request.user.is_authenticated:
            return auth_views.redirect_to_login(request.get_full_path())
        if connect_refusal(request.user):
            if request.method == "GET":  # The account page explains why they cannot connect.
                return HttpResponseRedirect(reverse("schoolsoft_auth:account"))
            if target := pending.get_finished_url(request):
                return HttpResponseRedirect(target)
            # Unlike connect_refusal(), user_refusal() lets an already connected user through, since
            # they may have just connected in another tab. The form then succeeds only if it is for
            # that same SchoolSoft account.
            if error := user_refusal(request.user):
                return responses.error_page(request, error, "")
        return super().dispatch(request, *args, **kwargs)

    def get_form_kwargs(self) -> dict[str, Any]:
        """Return the form's arguments, with the original POST data.

        dispatch() has masked `local_password` in `request.POST`, so the form cannot use that.
        """
        return super().get_form_kwargs() | ({"data": self.posted} if self.posted else {})

    def get_form_class(self) -> Any:
        """Return the form class for the method that was submitted: browser or password."""
        data = self.request.POST
        has_username = any(name.endswith("username") for name in data)
        by_browser = data and (data.get("method") == "browser" or not has_username)
        return ConnectStartForm if by_browser else self._password_form_class()

    def _password_form_class(self) -> type[ConnectForm]:
        # Any other form than a ConnectForm would not ask for the local password.
        own = super().get_form_class()
        return own if issubclass(own, ConnectForm) else ConnectForm

    def form_valid(self, form: Any) -> HttpResponse:
        """Redirect to SchoolSoft for a browser sign-in, or to `next` after a password sign-in."""
        if form.method == "browser":
            return self.send_to_schoolsoft(form.attempt, link_to=str(self.request.user.pk))
        target = self.get_success_url()
        pending.mark_finished(self.request, target)
        response = redirect_after_connect(self.request, target)
        return remembered.remember(self.request, response, form.attempt)

    def form_invalid(self, form: Any) -> HttpResponse:
        """Return the page with the errors. It shows the full form, whichever method was used."""
        if form.has_error(NON_FIELD_ERRORS, NotAllowed.code):
            if error := connect_refusal(self.request.user):
                return responses.error_page(self.request, error, "")
        if form.method == "browser":
            form = rebuild_with_errors(form, self._password_form_class())
        return super().form_invalid(form)


def redirect_after_connect(request: HttpRequest, target: str) -> HttpResponse:
    """Add a success message, and return a redirect to `target`."""
    if sessions.is_schoolsoft_session(request.session):
        # The session holds the `session_stamp` of the SchoolSoft account that was just replaced.
        # Log in again, so that it gets the new account's stamp and stays valid.
        login(request, request.user)
    notices.add_notice(request, _("Your SchoolSoft account is connected."))
    return HttpResponseRedirect(target)
