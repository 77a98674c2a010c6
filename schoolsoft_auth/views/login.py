"""The login page, and its two ways in."""

from typing import Any

from django.contrib.auth import views as auth_views
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.translation import gettext as _

from .. import responses
from ..backends import get_backend, login
from ..conf import conf
from ..exceptions import NotAllowed
from ..forms import LoginForm, SchoolForm
from ..models import SchoolSoftAccount
from ..schools import School
from ..signin import callbacks, directory, sessions, users
from ..signin.flow import Attempt
from .base import NonAtomicMixin

SCHOOL_COOKIE = "schoolsoft_school"


def remember(request: HttpRequest, response: HttpResponse, school: School) -> HttpResponse:
    """Offer this school first next time, also after a logout."""
    if school != conf.SCHOOLS.only:
        response.set_cookie(
            SCHOOL_COOKIE,
            str(school),
            max_age=365 * 86400,
            secure=request.is_secure(),
            httponly=True,
            samesite="Lax",
        )
    return response


class LoginView(NonAtomicMixin, auth_views.LoginView):
    form_class = LoginForm
    template_name = "schoolsoft_auth/login.html"
    form_route = "login"

    def get_initial(self) -> dict[str, Any]:
        query = self.request.GET
        school = directory.recognise(query.get("school") or self.request.COOKIES.get(SCHOOL_COOKIE))
        role = {"role": query["role"]} if query.get("role") in conf.ROLES else {}
        return {"school": str(school or ""), **role}

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        context = super().get_context_data(**kwargs)
        form, user = context["form"], self.request.user
        chosen = None
        if isinstance(form, SchoolForm):
            form.focus()
            chosen = form["role"].value()
        codes = [error.code for error in form.non_field_errors().as_data()]
        context |= {
            "offer_password": "password" in conf.LOGIN_METHODS and "student" in conf.ROLES,
            "offer_browser": "browser" in conf.LOGIN_METHODS,
            "offer_search": conf.SCHOOLS.is_searchable,
            "search_roles": sorted(conf.ROLES, key=lambda role: role != chosen),
            "local_login_url": responses.local_login_url(codes[0] if codes else None),
        }
        if not user.is_authenticated:  # Asked first, since that is what ends a session.
            return context | {"has_ended": sessions.ENDED in self.request.session}
        account = SchoolSoftAccount.of(user)
        works = account is not None and not account.needs_sign_in
        return context | {
            "signed_in_as": users.display_name(user),
            "has_ended": account is not None and not works,
            "offer_connect": account is None and why_not_connect(user) is None,
            # Without a working account, `next` would most likely send them straight back.
            "onward_url": (works and self.get_redirect_url()) or responses.home_url(),
        }

    def form_valid(self, form: Any) -> HttpResponse:
        user = form.get_user()
        if user.backend == get_backend()[1]:
            login(self.request, user)
        else:  # A subclass has brought a form of its own.
            callbacks.login(self.request, user, user.backend)
        return remember(
            self.request, HttpResponseRedirect(self.get_success_url()), form.attempt.school
        )

    def send_to_schoolsoft(self, attempt: Attempt, link_to: str | None = None) -> HttpResponse:
        callback = self.request.build_absolute_uri(reverse("schoolsoft_auth:callback"))
        context = {"attempt": attempt.to_json(), "link_to": link_to}
        callbacks.put(self.request, "browser", attempt.proof, self.get_success_url(), **context)
        response = HttpResponseRedirect(attempt.steps.page_url(attempt.proof, callback))
        return remember(self.request, response, attempt.school)


class StartView(LoginView):
    """Sends the browser to SchoolSoft's own page."""

    form_class = SchoolForm  # type: ignore[assignment]

    def get(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        return HttpResponseRedirect(f"{reverse('schoolsoft_auth:login')}?{request.GET.urlencode()}")

    def form_valid(self, form: Any) -> HttpResponse:
        return self.send_to_schoolsoft(form.attempt)

    def form_invalid(self, form: Any) -> HttpResponse:
        return super().form_invalid(with_errors_of(form, LoginForm))


def why_not_connect(user: Any) -> NotAllowed | None:
    account = SchoolSoftAccount.of(user)
    if account and not account.needs_sign_in:
        return NotAllowed(_("Your account here is already connected to a SchoolSoft account."))
    if not user.has_usable_password():
        return NotAllowed(_("Set a password for your account here before you connect SchoolSoft."))
    if not get_backend()[0].user_can_connect(user):
        return NotAllowed(_("Administrators cannot connect a SchoolSoft account to theirs."))
    return None


def with_errors_of(partial: SchoolForm, form_class: type[LoginForm]) -> LoginForm:
    """Return the whole form again, with the errors of the part that was sent and no others."""
    sent = {name: partial.data[name] for name in ("school", "role") if name in partial.data}
    form = form_class(partial.request, initial=sent)
    form.errors.update(partial.errors)
    form.matches = partial.matches
    return form
