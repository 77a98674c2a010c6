from typing import Any
from urllib.parse import urlencode

from django.contrib import auth, messages
from django.contrib.auth import views as auth_views
from django.contrib.auth.decorators import login_not_required
from django.db import connections, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseBase, HttpResponseRedirect
from django.shortcuts import render
from django.urls import reverse
from django.utils.decorators import method_decorator
from django.utils.translation import gettext as _
from django.views.decorators.cache import never_cache
from django.views.decorators.debug import sensitive_variables
from django.views.generic import TemplateView, View

from . import accounts, directory, pending, responses, sessions
from .backends import get_backend
from .conf import conf
from .exceptions import NotAllowed, SchoolSoftError, SignInExpired, Unavailable
from .forms import ConnectForm, ConnectStartForm, LoginForm, SchoolForm
from .models import SchoolSoftAccount
from .schools import School
from .signin import Attempt

SCHOOL_COOKIE = "schoolsoft_school"
MAX_RESULTS = 50


class NonAtomicMixin:
    """No transaction stays open while a view waits for SchoolSoft."""

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        view = super().as_view(**initkwargs)  # type: ignore[misc]
        for alias in connections:
            view = transaction.non_atomic_requests(using=alias)(view)
        return view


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

    def get_initial(self) -> dict[str, Any]:
        query = self.request.GET
        school = directory.recognise(query.get("school") or self.request.COOKIES.get(SCHOOL_COOKIE))
        role = {"role": query["role"]} if query.get("role") in conf.ROLES else {}
        return {"school": str(school or ""), **role}

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        user: Any = self.request.user
        return super().get_context_data(**kwargs) | {
            "offer_password": "password" in conf.LOGIN_METHODS and "student" in conf.ROLES,
            "offer_browser": "browser" in conf.LOGIN_METHODS,
            "offer_search": conf.SCHOOLS.is_searchable,
            "offer_connect": user.is_authenticated and _why_not_connect(user) is None,
        }

    def form_valid(self, form: Any) -> HttpResponse:
        user = form.get_user()
        pending.login(self.request, user, user.backend)
        return remember(
            self.request, HttpResponseRedirect(self.get_success_url()), form.attempt.school
        )

    def send_to_schoolsoft(self, attempt: Attempt, link_to: str | None = None) -> HttpResponse:
        callback = self.request.build_absolute_uri(reverse("schoolsoft_auth:callback"))
        context = {"attempt": attempt.to_json(), "next": self.get_success_url(), "link_to": link_to}
        pending.put(self.request, "browser", attempt.proof, **context)
        response = HttpResponseRedirect(attempt.steps.page_url(attempt.proof, callback))
        return remember(self.request, response, attempt.school)


class StartView(LoginView):
    """Sends the browser to SchoolSoft's own page."""

    http_method_names = ("post", "options")
    form_class = SchoolForm  # type: ignore[assignment]

    def form_valid(self, form: Any) -> HttpResponse:
        return self.send_to_schoolsoft(form.attempt)

    def form_invalid(self, form: Any) -> HttpResponse:
        return super().form_invalid(_with_errors_of(form, LoginForm))


class ConnectView(LoginView):
    """Attaches a SchoolSoft account to the local user who is signed in, by either method."""

    template_name = "schoolsoft_auth/connect.html"

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        if not request.user.is_authenticated:
            return auth_views.redirect_to_login(request.get_full_path())
        if error := _why_not_connect(request.user):
            return responses.as_page(request, error, "")
        return super().dispatch(request, *args, **kwargs)

    def get_form_class(self) -> Any:
        data = self.request.POST
        by_browser = data and (data.get("method") == "browser" or "username" not in data)
        return ConnectStartForm if by_browser else ConnectForm

    def form_valid(self, form: Any) -> HttpResponse:
        if form.method == "browser":
            return self.send_to_schoolsoft(form.attempt, link_to=str(self.request.user.pk))
        return _connected(self.request, self.get_success_url())

    def form_invalid(self, form: Any) -> HttpResponse:
        return super().form_invalid(
            _with_errors_of(form, ConnectForm) if form.method == "browser" else form
        )


@method_decorator([login_not_required, never_cache], name="dispatch")
class CallbackView(NonAtomicMixin, View):
    """Where SchoolSoft's own page sends the browser back to."""

    http_method_names = ("get",)

    @sensitive_variables()
    def get(self, request: HttpRequest) -> HttpResponse:
        context: dict[str, Any] = {}
        role = ""
        try:
            proof, context = pending.take(request, "browser", request.GET.get("state"))
            attempt = Attempt.from_json(context["attempt"], proof)
            role = attempt.role
            backend, path = get_backend()
            link_to = self._user_who_began(context["link_to"]) if context["link_to"] else None
            user = backend.finish(request, attempt, request.GET.get("code", ""), link_to)
        except SchoolSoftError as error:
            page = reverse(f"schoolsoft_auth:{'connect' if context.get('link_to') else 'login'}")
            again = urlencode({"next": context.get("next", ""), "role": role})
            return responses.as_page(request, error, "", f"{page}?{again}")
        if link_to:
            return _connected(request, context["next"])
        pending.login(request, user, path)
        return HttpResponseRedirect(context["next"])

    def _user_who_began(self, pk: str) -> Any:
        user = self.request.user
        if not user.is_authenticated or str(user.pk) != pk:
            raise SignInExpired("Another user began this connection.")
        if error := _why_not_connect(user):
            raise error
        return user


@method_decorator(login_not_required, name="dispatch")
class SchoolSearchView(NonAtomicMixin, auth_views.RedirectURLMixin, TemplateView):
    template_name = "schoolsoft_auth/schools.html"

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        query = self.request.GET.get("q", "").strip()[:200]
        connecting = "connect" in self.request.GET
        context = super().get_context_data(**kwargs) | {
            "query": query,
            "next": self.get_redirect_url(),
            "connecting": connecting,
            "form_url": reverse(f"schoolsoft_auth:{'connect' if connecting else 'login'}"),
        }
        if query or not conf.SCHOOLS.is_open:
            try:
                found = directory.search(query)
            except Unavailable:
                return context | {"list_is_down": True}
            context |= {"searched": True, "results": found[:MAX_RESULTS], "total": len(found)}
        return context


@method_decorator(login_not_required, name="dispatch")
class LogoutView(NonAtomicMixin, auth_views.LogoutView):
    """Keeps the tokens, which other devices and background jobs use."""

    template_name = "schoolsoft_auth/logged_out.html"


class DisconnectView(LogoutView):
    """Erases the tokens. A session that was opened with a local password goes on."""

    def post(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        if not request.user.is_authenticated:
            # Not "disconnected": we do not know who this is, and have erased nothing.
            return HttpResponseRedirect(reverse("schoolsoft_auth:login"))
        if account := SchoolSoftAccount.of(request.user):
            account.disconnect()
            if sessions.rests_on_schoolsoft(request):
                auth.logout(request)
        if (target := self.get_success_url()) != request.path:
            return HttpResponseRedirect(target)
        return render(request, "schoolsoft_auth/disconnected.html")


def _why_not_connect(user: Any) -> NotAllowed | None:
    try:
        accounts.require_unlinked(user)
    except NotAllowed as error:
        return error
    if not user.has_usable_password():
        return NotAllowed(_("Set a password for your account here before you connect SchoolSoft."))
    if not get_backend()[0].user_can_connect(user):
        return NotAllowed(_("Administrators cannot connect a SchoolSoft account to theirs."))
    return None


def _connected(request: HttpRequest, target: str) -> HttpResponse:
    messages.success(request, _("Your SchoolSoft account is connected."), fail_silently=True)
    return HttpResponseRedirect(target)


def _with_errors_of(partial: SchoolForm, form_class: type[LoginForm]) -> LoginForm:
    """Return the whole form again, with the errors of the part that was sent and no others."""
    sent = {name: partial.data[name] for name in ("school", "role") if name in partial.data}
    form = form_class(partial.request, initial=sent)
    form.errors.update(partial.errors)
    return form
