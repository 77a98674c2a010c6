"""The login page, and the view that sends the browser to SchoolSoft's own sign-in page."""

from typing import Any
from urllib.parse import urlencode

from django.contrib.auth import views as auth_views
from django.contrib.auth.forms import AuthenticationForm
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.translation import gettext as _

from ..accounts import sessions, users
from ..backends import get_backend, login
from ..conf import conf
from ..exceptions import AlreadyConnected, NotAllowed
from ..forms import LoginForm, SchoolForm
from ..models import SchoolSoftAccount
from ..pages import page_urls, responses
from ..signin import directory, pending, remembered
from ..signin.flow import Attempt
from .base import NonAtomicMixin

# The options of a LoginView that also count when its button for a browser sign-in is pressed.
SHARED_OPTIONS = (
    "extra_context",
    "next_page",
    "prefix",
    "redirect_field_name",
    "success_url_allowed_hosts",
    "template_name",
)


class LoginView(NonAtomicMixin, auth_views.LoginView):
    """Shows the login page, and signs in with a password or on SchoolSoft's own page."""

    form_class = LoginForm
    template_name = "schoolsoft_auth/login.html"
    form_route = "login"
    # Whether get_form_class() gives the form for every POST, also for the browser sign-in's button.
    _has_one_form = False

    def setup(self, request: HttpRequest, *args: Any, **kwargs: Any) -> None:
        """Turn `redirect_authenticated_user` off for a user without working SchoolSoft tokens.

        Otherwise they would be redirected to `next`, which may need the tokens and redirect back.
        """
        super().setup(request, *args, **kwargs)
        if self.redirect_authenticated_user and request.user.is_authenticated:
            self.redirect_authenticated_user = _works(SchoolSoftAccount.for_user(request.user))

    def get(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Return the login page. If htmx asked for a fragment, tell it to load the full page."""
        if not request.user.is_authenticated:
            target = self.get_redirect_url()
            if response := responses.htmx_login_response(request, target, self.redirect_field_name):
                return response
        return super().get(request, *args, **kwargs)

    def post(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Check the password, or redirect to SchoolSoft's page if that button was pressed."""
        if self._has_one_form or request.POST.get("method") != "browser":
            return super().post(request, *args, **kwargs)
        # Let the site's StartView do it, with this view's options. A subclass of this view may have
        # methods that expect a password form, or a user who has signed in.
        start = page_urls.view_at(request, page_urls.own_url("start"))
        options = getattr(start, "view_initkwargs", {}) | {
            name: getattr(self, name)
            for name in SHARED_OPTIONS
            if getattr(self, name) != getattr(LoginView, name)
        }
        view = getattr(start, "view_class", StartView).as_view(**options)
        response: HttpResponse = view(request)
        return response

    def get_redirect_url(self, *args: Any, **kwargs: Any) -> str:
        """Return `next` if it is safe, and is not a page that only leads in or out of the site.

        A site's frame often links here with the current page as `next`, also from those pages.
        """
        target = super().get_redirect_url(*args, **kwargs)
        route = page_urls.route_at(self.request, target)
        is_done = route == "disconnect" and sessions.has_disconnected(self.request.session)
        return "" if is_done or route in ("login", "callback", "logout") else target

    def get_initial(self) -> dict[str, Any]:
        """Return the school and the role to preselect, from the query string or a cookie.

        After the visitor has chosen one of several matching schools, return their username too.
        """
        query = self.request.GET
        chosen = query.get("school") or self.request.COOKIES.get(remembered.SCHOOL_COOKIE)
        initial = super().get_initial()
        school = directory.recognise_school(chosen or initial.get("school"))
        initial["school"] = str(school or "")
        role = query.get("role") or self.request.COOKIES.get(remembered.ROLE_COOKIE)
        if role in conf.ROLES:
            initial["role"] = role
        username = remembered.pop_username(self.request)
        if username and "school" in query:
            initial["username"] = username
        return initial

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        """Return the context, with the login methods to offer and who is already signed in."""
        context = super().get_context_data(**kwargs)
        form = context["form"]
        codes = [error.code for error in form.non_field_errors().as_data()]
        context |= self._describe_visitor()
        chosen = None
        if isinstance(form, SchoolForm):
            chosen = form["role"].value()
            # Leave the focus alone if the page leads with a better step than this form.
            has_better_step = context.get("lead_with_connect") or context.get("is_unlinked")
            if form.errors or self.form_route == "connect" or not has_better_step:
                form.focus()
        takes_schoolsofts_password = "password" in conf.LOGIN_METHODS and "student" in conf.ROLES
        knows_school = isinstance(form, SchoolForm) or conf.SCHOOLS.only is not None
        context |= {
            "offer_password": takes_schoolsofts_password or not isinstance(form, SchoolForm),
            "offer_browser": "browser" in conf.LOGIN_METHODS and knows_school,
            "offer_search": conf.SCHOOLS.is_searchable and isinstance(form, SchoolForm),
            "search_roles": sorted(conf.ROLES, key=lambda role: role != chosen),
            "local_login_url": page_urls.local_login_url(self.request, next(iter(codes), None)),
            "own_url": page_urls.own_path(self.request),
            "back_url": self._back_url(),
            "redirect_field_name": self.redirect_field_name,
            "next": self.get_redirect_url(),
        }
        return context | dict(self.extra_context or {})

    def _back_url(self) -> str:
        """Return the URL by which other pages lead back here, or "" if the app's own will do."""
        path = page_urls.own_path(self.request)
        if path == page_urls.own_url(self.form_route) and self.redirect_field_name == "next":
            return ""
        return f"{path}?{urlencode({self.redirect_field_name: self.get_redirect_url()})}"

    def _describe_visitor(self) -> dict[str, Any]:
        """Return the template context that says who is signed in, and what they should do next."""
        user = self.request.user
        # Read `request.user` before the session. If the session is no longer valid, loading the
        # user sets the ENDED key in it.
        if not user.is_authenticated:
            return {
                "has_ended": sessions.ENDED in self.request.session,
                "is_unlinked": sessions.is_unlinked(self.request.session),
                "site_login_url": page_urls.site_login_url(self.request),
            }
        account = SchoolSoftAccount.for_user(user)
        refusal = user_refusal(user)
        target = self.get_redirect_url()
        home = self.get_default_redirect_url() if self.next_page else page_urls.home_url()
        onward = target or home
        if not _works(account):
            # `next` would redirect back here, and so would a home page that needs the tokens.
            is_marked = hasattr(page_urls.view_at(self.request, home), "schoolsoft_cookies")
            leads_back = is_marked or home == target
            onward = page_urls.own_url("account") if leads_back else home
        return {
            "signed_in_as": users.display_name(user),
            "has_ended": account is not None and not _works(account),
            "is_in_doubt": account is not None and account.in_doubt_since is not None,
            "offer_connect": (not account or account.is_replaceable) and not refusal,
            "lead_with_connect": not account and not refusal,
            "why_not_connect": refusal.message if refusal and not account else "",
            "onward_url": onward,
            "retry_url": target or home,
        }

    def form_valid(self, form: Any) -> HttpResponse:
        """Log the user in, and return a redirect to `next`."""
        user = form.get_user()
        if user.backend == get_backend()[1]:
            login(self.request, user)
        else:  # A subclass's own form has authenticated the user with another backend.
            pending.login_keeping_pending(self.request, user, user.backend)
        response = HttpResponseRedirect(self.get_success_url())
        if not hasattr(form, "attempt"):  # The form is one of Django's or the site's own.
            return response
        return remembered.remember(self.request, response, form.attempt)

    def form_invalid(self, form: Any) -> HttpResponse:
        """Return the page with the errors. If it offers several schools, keep the username."""
        if getattr(form, "matches", None):
            remembered.keep_username(self.request)
        return super().form_invalid(form)

    def send_to_schoolsoft(self, attempt: Attempt, link_to: str | None = None) -> HttpResponse:
        """Save the attempt in the session, and return a redirect to SchoolSoft's sign-in page.

        `link_to` is the primary key of the local user who is connecting an account, if any.
        """
        callback = self.request.build_absolute_uri(reverse("schoolsoft_auth:callback"))
        context = {"attempt": attempt.to_json(), "link_to": link_to, "back": self._back_url()}
        pending.save_pending(
            self.request, "browser", attempt.proof, self.get_success_url(), **context
        )
        return HttpResponseRedirect(attempt.server.page_url(attempt.proof, callback))


class StartView(LoginView):
    """Starts a browser sign-in by redirecting to SchoolSoft's own page."""

    form_class = SchoolForm  # type: ignore[assignment]
    _has_one_form = True

    def get(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Return a redirect to the login page, which has the form that posts here."""
        return HttpResponseRedirect(f"{reverse('schoolsoft_auth:login')}?{request.GET.urlencode()}")

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        """Return the login page's context. Its form must not post the password to this view."""
        context = super().get_context_data(**kwargs)
        view = getattr(self.request.resolver_match, "func", None)
        if issubclass(getattr(view, "view_class", StartView), StartView):
            context |= {"own_url": page_urls.own_url("login"), "redirect_field_name": "next"}
        return context

    def get_form_class(self) -> Any:
        """Return the form for the school and the role. A form that takes a password is not used."""
        form_class = super().get_form_class()
        return SchoolForm if issubclass(form_class, AuthenticationForm) else form_class

    def form_valid(self, form: Any) -> HttpResponse:
        """Return a redirect to SchoolSoft's sign-in page."""
        return self.send_to_schoolsoft(form.attempt)

    def form_invalid(self, form: Any) -> HttpResponse:
        """Return the full login page, showing any errors in the submitted school or role."""
        return super().form_invalid(rebuild_with_errors(form, LoginForm))


def _works(account: SchoolSoftAccount | None) -> bool:
    return account is not None and not account.needs_sign_in


def connect_refusal(user: Any) -> NotAllowed | None:
    """Return the error that says why this user cannot connect SchoolSoft, or None if they can."""
    if _works(SchoolSoftAccount.for_user(user)):
        return AlreadyConnected()
    return user_refusal(user)


def user_refusal(user: Any) -> NotAllowed | None:
    """Return an error if this user is not permitted to connect SchoolSoft, or else None.

    Unlike connect_refusal(), this ignores whether they have already connected an account.
    """
    if not users.has_local_password(user):
        return NotAllowed(_("Set a password for your account here before you connect SchoolSoft."))
    if not get_backend()[0].user_can_connect(user):
        return NotAllowed(_("Administrators cannot connect a SchoolSoft account to theirs."))
    return None


def rebuild_with_errors(partial: SchoolForm, form_class: type[LoginForm]) -> LoginForm:
    """Return an unbound `form_class` form with the entries and the errors of `partial`.

    `partial` is the smaller form that was submitted. The page needs the form with every field.
    """
    names = ("school", "role", "username")
    sent = {name: partial.data.get(partial.add_prefix(name)) for name in names}
    initial = {name: value for name, value in sent.items() if value is not None}
    form = form_class(partial.request, initial=initial, prefix=partial.prefix)
    form.errors.update(partial.errors)
    form.matches = partial.matches
    return form
