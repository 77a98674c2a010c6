"""The authentication backend."""

import dataclasses
from typing import Any

from django.conf import settings
from django.contrib.auth import load_backend
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest

from .accounts import users
from .accounts.session_backend import SessionBackend
from .authv2.replies import Identity
from .conf import conf
from .exceptions import InvalidCredentials, NotAllowed, ProtocolError, SignInExpired
from .logs import log_failure
from .models import SchoolSoftAccount
from .redaction import Secret, hide_locals
from .schools import strip_typed
from .signin import compat, directory, flow, pending, policies, store
from .signin.compat import STRANGER, Visitor
from .signin.flow import Attempt
from .storage import threads

__all__ = ["STRANGER", "Attempt", "SchoolSoftBackend", "Visitor", "get_backend", "login"]


class SchoolSoftBackend(SessionBackend):
    """Authenticates against SchoolSoft, never against a local password.

    Permissions work as they do with ModelBackend.
    """

    @hide_locals
    def authenticate(
        self,
        request: HttpRequest | None,
        username: str | None = None,
        password: str | None = None,
        school: str | None = None,
        **kwargs: Any,
    ) -> Any:
        """Return the user for a SchoolSoft username and password, or None if they are refused.

        Raise Throttled, Unavailable or ProtocolError if the password could not be checked, so that
        a login form does not report it as wrong.
        """
        if not (isinstance(username, str) and isinstance(password, str)):
            return None
        password = Secret(password)
        if (
            not flow.credentials_look_valid(username, password)
            or "password" not in conf.LOGIN_METHODS
        ):
            return None
        # This app's own forms always pass `school`, so a call without it comes from another login
        # form. Do not send that form's password to SchoolSoft if the settings forbid that, or if
        # the username belongs to a user who has a password on this site.
        spellings = {username, strip_typed(username)}
        if not school and (not conf.OTHER_FORMS or any(map(users.is_local_user, spellings))):
            return None
        if policies.is_admin_login(request):
            return None
        try:
            return self.sign_in(
                request, Attempt(directory.choose_school(school)), username, password
            )
        except (InvalidCredentials, NotAllowed) as error:
            log_failure(error, "A sign-in was refused")
            return None

    @hide_locals
    async def aauthenticate(
        self,
        request: HttpRequest | None,
        username: str | None = None,
        password: str | None = None,
        school: str | None = None,
        **kwargs: Any,
    ) -> Any:
        """Do the same as authenticate() from async code, and return the user or None.

        This override is needed because ModelBackend's version would accept a local password.
        """
        alias = SchoolSoftAccount.rows().db
        return await threads.run_with_database(
            alias, self.authenticate, request, username, password, school, **kwargs
        )

    @hide_locals
    def sign_in(
        self,
        request: HttpRequest | None,
        attempt: Attempt,
        username: str,
        password: str,
        link_to: Any = None,
        *,
        visitor: Visitor | None = None,
    ) -> Any:
        """Send a password to SchoolSoft, store the tokens, and return the Django user.

        `link_to` is an existing user to attach the SchoolSoft account to. `visitor` is an older way
        to pass that user (see signin/compat.py).

        Raise InvalidCredentials for a wrong password, Throttled after too many, NotAllowed if the
        site does not let this person in, and Unavailable or ProtocolError if SchoolSoft fails.
        """
        attempt, link_to = compat.read_arguments(attempt, link_to, visitor)
        attempt, code = flow.authorize(request, attempt, username, password)
        try:
            return compat.call(self, "finish", request, attempt, code, link_to=link_to)
        except SignInExpired as error:
            failure = ProtocolError(f"SchoolSoft refused the code that it had just given. {error}")
            failure.schoolsoft_says = error.schoolsoft_says
            log_failure(failure, f"A sign-in at {attempt.school} failed")
            raise failure from error

    @hide_locals
    def finish(
        self,
        request: HttpRequest | None,
        attempt: Attempt,
        code: str,
        link_to: Any = None,
        *,
        visitor: Visitor | None = None,
    ) -> Any:
        """Exchange an authorization code for tokens, store them, and return the Django user.

        Both password and browser sign-ins end here. `link_to` and `visitor` are as for sign_in().
        Raise SignInExpired if the code is refused, NotAllowed if the site does not let this person
        in, and Unavailable or ProtocolError if SchoolSoft fails.
        """
        attempt, link_to = compat.read_arguments(attempt, link_to, visitor)
        result = flow.exchange_code(attempt, code)
        return store.save_sign_in(request, result, self, link_to, attempt.signed_in_user).user

    def is_way_in(self, account: SchoolSoftAccount) -> bool:
        """Return False if signing in through this account would bypass the user's second factor."""
        makes_users = type(self).get_or_create_user is SchoolSoftBackend.get_or_create_user
        if makes_users and not account.is_link and not account.user.has_usable_password():
            return True  # This app created the user, and SchoolSoft is their only login.
        return not self.user_has_second_factor(account.user)

    # The methods below are meant to be overridden in a subclass.

    def get_or_create_user(self, identity: Identity) -> Any:
        """Return the Django user for an identity that is new to the site.

        An override can raise NotAllowed to refuse the sign-in.
        """
        return users.create_user(identity)

    def update_user(self, user: Any, identity: Identity) -> None:
        """Copy the name and e-mail address to the user. This is called at each sign-in.

        An override can raise NotAllowed to refuse the sign-in.
        """
        # Copy everything only if the user can never reset their password. Otherwise, whoever
        # controls the e-mail address at SchoolSoft could use a reset to take over the user.
        if not user.has_usable_password():
            users.copy_profile(user, identity)
        elif not users.has_local_password(user):
            # The user's password field is empty, and Django allows a password reset for such a
            # user. So copy the name but not the e-mail address.
            users.copy_profile(user, dataclasses.replace(identity, email=""))

    def user_can_connect(self, user: Any) -> bool:
        """Return whether this local user can connect a SchoolSoft account. Staff cannot."""
        return not (getattr(user, "is_staff", False) or getattr(user, "is_superuser", False))

    def user_has_second_factor(self, user: Any) -> bool:
        """Return whether the user has a second factor. By default, ask allauth and django-otp."""
        return policies.has_second_factor(user)


def get_backend() -> tuple[SchoolSoftBackend, str]:
    """Return the site's SchoolSoftBackend, which may be a subclass, and its dotted path.

    Raise ImproperlyConfigured if it is not in AUTHENTICATION_BACKENDS.
    """
    for path in settings.AUTHENTICATION_BACKENDS:
        backend = load_backend(path)
        if isinstance(backend, SchoolSoftBackend):
            return backend, path
    raise ImproperlyConfigured("AUTHENTICATION_BACKENDS has no SchoolSoftBackend.")


def login(request: HttpRequest, user: Any) -> None:
    """Log the user in to the session, with the site's SchoolSoftBackend as the backend.

    Leave the session unchanged if the user is already logged in and a SchoolSoft login would bypass
    their second factor. The backend's is_way_in() returns False in that case.
    """
    backend, path = get_backend()
    account = SchoolSoftAccount.for_user(user) if request.user == user else None
    if account:
        account.user = user
    if account is None or backend.is_way_in(account):
        pending.login_keeping_pending(request, user, path)
