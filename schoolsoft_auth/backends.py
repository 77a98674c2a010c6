from typing import Any

from django.conf import settings
from django.contrib.auth import load_backend
from django.contrib.auth.base_user import AbstractBaseUser
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest
from django.views.decorators.debug import sensitive_variables

from .authv2.replies import Identity
from .conf import conf
from .exceptions import InvalidCredentials, NotAllowed, ProtocolError, SignInExpired
from .models import SchoolSoftAccount
from .signin import accounts, directory, flow, users
from .signin.flow import Attempt
from .signin.sessions import SessionBackend
from .storage import threads


class SchoolSoftBackend(SessionBackend):
    """Signs people in with SchoolSoft, never with a local password. Permissions work as usual."""

    @sensitive_variables()
    def authenticate(
        self,
        request: HttpRequest | None,
        username: str | None = None,
        password: str | None = None,
        school: str | None = None,
        **kwargs: Any,
    ) -> Any:
        if not (isinstance(username, str) and isinstance(password, str)):
            return None
        if not flow.could_be_right(username, password) or "password" not in conf.LOGIN_METHODS:
            return None
        # A mistyped local password must not travel to SchoolSoft.
        if _is_admin_page(request) or (not school and users.is_local(username)):
            return None
        try:
            return self.sign_in(request, Attempt(directory.choose(school)), username, password)
        except (InvalidCredentials, NotAllowed):
            return None

    @sensitive_variables()
    async def aauthenticate(
        self,
        request: HttpRequest | None,
        username: str | None = None,
        password: str | None = None,
        school: str | None = None,
        **kwargs: Any,
    ) -> Any:
        # The inherited method would accept a local password.
        alias = SchoolSoftAccount.rows().db
        return await threads.run_with_database(
            alias, lambda: self.authenticate(request, username, password, school, **kwargs)
        )

    @sensitive_variables()
    def sign_in(
        self,
        request: HttpRequest | None,
        attempt: Attempt,
        username: str,
        password: str,
        link_to: AbstractBaseUser | None = None,
    ) -> Any:
        """Prove the password at SchoolSoft, and return the user of the identity that it names."""
        attempt, code = flow.authorize(request, attempt, username, password)
        try:
            return self.finish(request, attempt, code, link_to)
        except SignInExpired as error:
            raise ProtocolError("SchoolSoft refused the code that it had just given.") from error

    @sensitive_variables()
    def finish(
        self,
        request: HttpRequest | None,
        attempt: Attempt,
        code: str,
        link_to: AbstractBaseUser | None = None,
    ) -> Any:
        """The half of a sign-in that every method shares."""
        outcome = flow.complete(attempt, code)
        return accounts.store(request, outcome, self, link_to).user

    # Override these.

    def get_or_create_user(self, identity: Identity) -> Any:
        """Return the user for an identity that is new to this site, or raise NotAllowed."""
        return users.create(identity)

    def update_user(self, user: Any, identity: Identity) -> None:
        """Copy the profile, at each sign-in. Raising NotAllowed refuses the sign-in."""
        # Whoever sets a local user's e-mail address can reset their password.
        if not user.has_usable_password():
            users.copy_profile(user, identity)

    def user_can_connect(self, user: Any) -> bool:
        """Whether this local user may add SchoolSoft as a way into their account."""
        return not (getattr(user, "is_staff", False) or getattr(user, "is_superuser", False))


def get_backend() -> tuple[SchoolSoftBackend, str]:
    """Return the site's backend, which may be a subclass, and the path that login() wants."""
    for path in settings.AUTHENTICATION_BACKENDS:
        if isinstance(backend := load_backend(path), SchoolSoftBackend):
            return backend, path
    raise ImproperlyConfigured("AUTHENTICATION_BACKENDS has no SchoolSoftBackend.")


def _is_admin_page(request: HttpRequest | None) -> bool:
    match = getattr(request, "resolver_match", None)
    return match is not None and "admin" in match.app_names
