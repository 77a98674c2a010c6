"""The account page. It makes no call to SchoolSoft."""

from typing import Any

from django.contrib.auth.decorators import login_not_required
from django.contrib.auth.views import redirect_to_login
from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from django.utils.decorators import method_decorator
from django.utils.translation import gettext
from django.views.decorators.cache import never_cache
from django.views.generic import TemplateView

from .. import circuit_breaker
from ..accounts import sessions, users
from ..exceptions import NotAllowed
from ..grants import Lifecycle
from ..models import SchoolSoftAccount
from ..pages import page_urls
from .base import NonAtomicMixin
from .login import user_refusal


@method_decorator([login_not_required, never_cache], name="dispatch")
class AccountView(NonAtomicMixin, TemplateView):
    """Shows who is signed in and what the site stores, with buttons to sign out and disconnect."""

    template_name = "schoolsoft_auth/account.html"

    def get(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Return the page, or a redirect to the login page if nobody is signed in."""
        account = sessions.get_account(request)
        if not (account or request.user.is_authenticated):
            return redirect_to_login(request.get_full_path(), reverse("schoolsoft_auth:login"))
        user = account.user if account else request.user
        context = {"signed_in_as": users.display_name(user), "home_url": page_urls.home_url()}
        if account and account.can_disconnect:
            kwargs |= {"account": account, **_describe(account)}
            kwargs["offer_connect"] = account.is_replaceable and not user_refusal(user)
        elif error := user_refusal(user):
            kwargs["why_not_connect"] = error.message
        return self.render_to_response(self.get_context_data(**kwargs | context))


def _describe(account: SchoolSoftAccount) -> dict[str, object]:
    if account.state == Lifecycle.DISCONNECTED:
        return {"health": "forgotten"}
    if account.needs_sign_in:
        return {"health": "needs_sign_in"}
    try:
        account.require_allowed()
    except NotAllowed as error:
        return {"health": "not_allowed", "reason": gettext(error.message), "error": error}
    is_troubled = account.last_error or circuit_breaker.open_circuits([account.server.root_url])
    return {"health": "trouble" if is_troubled else "works"}
