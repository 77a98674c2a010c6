"""The forms for signing in with SchoolSoft, and for connecting it to a local user."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django import forms
from django.contrib.auth.forms import AuthenticationForm
from django.core.exceptions import ValidationError
from django.http import HttpRequest, QueryDict
from django.utils.functional import cached_property
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from .authv2.replies import ListedSchool
from .backends import get_backend
from .conf import conf
from .exceptions import (
    InvalidCredentials,
    RateLimited,
    SchoolSoftError,
    TokenRejected,
    Unavailable,
    UnknownUser,
    WrongLocalPassword,
    WrongRole,
)
from .logs import log_failure
from .models import Role
from .pages.wording import message_for, with_real_wait
from .redaction import Secret, hide_locals
from .schools import School
from .signin import compat, directory, flow, policies, remembered, throttle
from .signin.flow import Attempt

NO_AUTOCORRECT = {"autocapitalize": "none", "autocorrect": "off", "spellcheck": "false"}
# The fields that can get the keyboard focus, in the order in which the page shows them.
FOCUS_ORDER = ("local_password", "school", "username", "password")
MAX_MATCHES = 8
LIST_IS_DOWN = _(
    "SchoolSoft is not answering, so schools cannot be found by name right now. Paste the address "
    "of your school's SchoolSoft page, or enter the short name that follows sms.schoolsoft.se/ "
    "there."
)


@contextmanager
def as_form_errors(*, is_schoolsofts_password: bool = False) -> Iterator[None]:
    """Convert a SchoolSoftError from the block into a ValidationError with a translated message.

    Pass `is_schoolsofts_password=True` if the block checks a SchoolSoft password, not a local one.
    Some messages then suggest signing in on SchoolSoft's own page, or as a guardian.
    """
    try:
        yield
    except SchoolSoftError as error:
        log_failure(error, "A sign-in form was refused")
        offers_browser = is_schoolsofts_password and "browser" in conf.LOGIN_METHODS
        message = _form_message(error, offers_browser)
        # Our own message for an unknown user is more helpful than SchoolSoft's.
        if error.schoolsoft_says and not isinstance(error, UnknownUser | WrongRole):
            quotation = gettext("SchoolSoft says: “%(words)s”") % {"words": error.schoolsoft_says}
            message = f"{message} {quotation}"
        raise ValidationError(message, code=error.code) from None


def _form_message(error: SchoolSoftError, offers_browser: bool) -> str:
    """Return the error's message, reworded for someone who has just typed a password."""
    if isinstance(error, RateLimited | TokenRejected):
        return " ".join([gettext("Your password has not been refused."), message_for(error)])
    if error.code == "unavailable":
        text = gettext(
            "SchoolSoft is not answering. Your password has not been refused. "
            "Try again in a minute."
        )
        return with_real_wait(text, error)
    if error.code == "protocol_error":
        return gettext(
            "SchoolSoft is not answering as expected. Your password has not been refused. "
            "Try again in a minute."
        )
    if offers_browser and error.code == "throttled":
        alternative = gettext("Or sign in now with “Continue on SchoolSoft's page”.")
        return f"{message_for(error)} {alternative}"
    if offers_browser and error.code == "unknown_user" and Role.GUARDIAN in conf.ROLES:
        return gettext(
            "SchoolSoft has no student with that username. If you are a guardian, choose "
            "Guardian. If not, check the username and the school."
        )
    return message_for(error)


def hide_local_password(request: HttpRequest) -> QueryDict:
    """Mask `local_password` in `request.POST`, and return the original POST data.

    Error reporters include `request.POST`, and do not recognise this field as a password.
    """
    posted = request.POST
    for name in posted:
        if name.endswith("local_password"):  # The form may have a prefix.
            request.POST = request.POST.copy()  # type: ignore[assignment]
            request.POST[name] = "********"  # type: ignore[misc]
    return posted


class PasswordField(forms.CharField):
    """A password input whose cleaned value is masked in error reports."""

    def __init__(self, label: Any, autocomplete: str) -> None:
        widget = forms.PasswordInput(attrs={"autocomplete": autocomplete})
        # Set no max_length, because a browser would silently truncate a pasted password.
        super().__init__(label=label, strip=False, widget=widget)
        self.validators.clear()

    def to_python(self, value: object) -> str:
        """Return the password as a Secret string."""
        return Secret(super().to_python(value) or "")


class SchoolForm(forms.Form):
    """Asks for the school and the role. A field is hidden if the settings allow only one value."""

    school = forms.CharField(label=_("School"), required=False, max_length=2000)
    role = forms.ChoiceField(label=_("I am a"), choices=Role.choices, required=False)
    method = "browser"

    def __init__(self, request: Any = None, data: Any = None, **kwargs: Any) -> None:
        super().__init__(data=data, **kwargs)
        self.request = request
        self.matches: list[ListedSchool] = []
        self.known_school = directory.recognise_school(self["school"].value())
        self.fields["school"].widget = self._school_widget(self.known_school)
        roles = [choice for choice in Role.choices if choice[0] in conf.ROLES]
        self.fields["role"].initial = roles[0][0]
        if len(roles) > 1:
            self.fields["role"].widget = forms.RadioSelect(choices=roles)
        else:
            self.fields["role"].widget = forms.HiddenInput()

    @cached_property
    def school_label(self) -> str:
        """The chosen school's name to display, or "" if a dropdown already shows it."""
        if not self.known_school or self["school"].errors:
            return ""
        if isinstance(self.fields["school"].widget, forms.Select):
            return ""
        return remembered.school_name(self.request, self.known_school)

    def _school_widget(self, current: School | None) -> forms.Widget:
        allowed = conf.SCHOOLS
        if allowed.only:
            return forms.HiddenInput()
        if allowed.is_open:
            self["school"].help_text = self.fields["school"].help_text = _(
                "Its short name, or the address of its SchoolSoft page."
            )
            return forms.TextInput(attrs=NO_AUTOCORRECT)
        schools = dict.fromkeys([*allowed.named, *filter(None, [current])])
        choices = [(str(each), remembered.school_name(self.request, each)) for each in schools]
        return forms.Select(choices=[("", _("Choose your school")), *choices])

    def clean_school(self) -> School:
        """Return the chosen school. Raise ValidationError if it is unknown or not allowed.

        If SCHOOLSOFT_SCHOOLS contains "*", an error also fills `self.matches` with suggestions.
        """
        text = self.cleaned_data["school"]
        try:
            with as_form_errors():
                return directory.choose_school(text)
        except ValidationError as error:
            if text and conf.SCHOOLS.is_open:
                try:
                    self.matches = directory.search_schools(text[:200])[:MAX_MATCHES]
                except Unavailable:
                    raise ValidationError(LIST_IS_DOWN, code=Unavailable.code) from None
            if self.matches:
                raise ValidationError(_("Choose your school."), code=error.code) from None
            raise

    def focus(self) -> None:
        """Set `autofocus` on the first field that has an error, or else on the first empty one.

        If the form as a whole has an error, do nothing, because the page gives that the focus.
        """
        if self.non_field_errors():
            return
        shown = [self[name] for name in FOCUS_ORDER if name in self.fields]
        shown = [field for field in shown if not field.is_hidden]
        if self["role"].value() == Role.GUARDIAN:  # Guardians do not see the password form.
            shown = [field for field in shown if field.name not in ("username", "password")]
        wrong = [field for field in shown if field.errors]
        empty = [f for f in shown if not f.value() or isinstance(f.field, PasswordField)]
        for field in (wrong or empty)[:1]:
            field.field.widget.attrs["autofocus"] = True

    def clean(self) -> dict[str, Any]:
        """Set `self.attempt` and return the cleaned data.

        Raise ValidationError if the settings do not allow the school, the role or the login method.
        """
        if not self.errors:
            role = self.cleaned_data["role"] or self.fields["role"].initial
            self.attempt = Attempt(self.cleaned_data["school"], role)
            with as_form_errors():
                flow.require_allowed(self.attempt, self.method)
        return self.cleaned_data


class LoginForm(SchoolForm, AuthenticationForm):
    """Signs a student in with their SchoolSoft password. It never checks a local password."""

    username = forms.CharField(
        label=_("Username"),
        widget=forms.TextInput(attrs={"autocomplete": "username", **NO_AUTOCORRECT}),
    )
    password = PasswordField(_("Password"), "current-password")
    method = "password"
    link_to: Any = None

    def __init__(self, request: Any = None, *args: Any, **kwargs: Any) -> None:
        super().__init__(request, *args, **kwargs)
        # Replace the limit that AuthenticationForm takes from the user model's username field.
        self.fields["username"].widget.attrs["maxlength"] = flow.MAX_USERNAME

    @hide_locals
    def clean(self) -> dict[str, Any]:
        """Sign in at SchoolSoft and return the cleaned data. Raise ValidationError on failure."""
        data = super().clean()
        if not self.errors:
            backend, path = get_backend()
            attempt = dataclasses.replace(
                self.attempt, signed_in_user=getattr(self.request, "user", None)
            )
            credentials = data["username"], data["password"]
            with (
                self._naming_the_school(),
                as_form_errors(is_schoolsofts_password=True),
                policies.respect_lockouts(self.request, data["username"]),
            ):
                user = compat.call(
                    backend, "sign_in", self.request, attempt, *credentials, link_to=self.link_to
                )
            user.backend = path
            self.user_cache = user
            self.confirm_login_allowed(user)
        return data

    @contextmanager
    def _naming_the_school(self) -> Iterator[None]:
        """Add the school's name to a refusal from the block, and offer others that may be meant.

        The visitor may have typed a word that happens to be a slug, or kept a sibling's school.
        """
        try:
            yield
        except ValidationError as error:
            school = self.attempt.school
            is_refusal = error.code in (InvalidCredentials.code, UnknownUser.code)
            if not is_refusal or school == conf.SCHOOLS.only:
                raise
            if conf.SCHOOLS.is_searchable and (error.code == UnknownUser.code or not school.org_id):
                self.matches = directory.similar_schools(school)[:MAX_MATCHES]
            name = remembered.school_name(self.request, school)
            asked = gettext("The sign-in at %(school)s failed.") % {"school": name}
            if self.matches:
                asked += " " + gettext("If that is the wrong school, choose one below.")
            raise ValidationError(f"{asked} {error.message}", code=error.code) from None


class ConnectStartForm(SchoolForm):
    """Starts connecting SchoolSoft to a local user, by way of SchoolSoft's own sign-in page.

    It asks for the local password, because connecting adds a new way to sign in as that user.
    """

    local_password = PasswordField(
        _("Your password on this site"), "section-local current-password"
    )

    @hide_locals
    def clean_local_password(self) -> None:
        """Raise ValidationError if the local password is wrong, or has been wrong too often."""
        user = self.request.user
        with as_form_errors(), throttle.limit_failures(self.request, "local user", str(user.pk)):
            if not user.check_password(self.cleaned_data["local_password"]):
                raise WrongLocalPassword


class ConnectForm(ConnectStartForm, LoginForm):
    """Connects SchoolSoft to the signed-in local user, using a SchoolSoft password."""

    def __init__(self, request: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(request, *args, **kwargs)
        self.link_to = request.user
