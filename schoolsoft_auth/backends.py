from typing import Any

from django.conf import settings
from django.contrib.auth import load_backend
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest

from . import compat
from .authv2.replies import Identity
from .compat import STRANGER, Visitor
from .conf import conf
from .exceptions import InvalidCredentials, NotAllowed, ProtocolError, SignInExpired
from .models import SchoolSoftAccount
from .secrecy import Secret, confidential
from .signin import accounts, callbacks, directory, flow, neighbours, users
from .signin.flow import Attempt
from .signin.sessions import SessionBackend
from .storage import threads

__all__ = ["STRANGER", "Attempt", "SchoolSoftBackend", "Visitor", "get_backend", "login"]


class SchoolSoftBackend(SessionBackend):
    """Signs people in with SchoolSoft, never with a local password. Permissions work as usual."""

    @confidential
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
        password = Secret(password)
        if not flow.could_be_right(username, password) or "password" not in conf.LOGIN_METHODS:
            return None
        # A mistyped local password must not travel to SchoolSoft.
        if not school and (not conf.OTHER_FORMS or users.is_local(username)):
            return None
        if neighbours.is_for_administrators(request):
            return None
        try:
            return self.sign_in(request, Attempt(directory.choose(school)), username, password)
        except (InvalidCredentials, NotAllowed):
            return None

    @confidential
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
            alias, self.authenticate, request, username, password, school, **kwargs
        )

    @confidential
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
        """Prove the password at SchoolSoft, and return the user of the identity that it names."""
        attempt, link_to = compat.read_arguments(attempt, link_to, visitor)
        attempt, code = flow.authorize(request, attempt, username, password)
        try:
            return compat.call(self, "finish", request, attempt, code, link_to=link_to)
        except SignInExpired as error:
            raise ProtocolError("SchoolSoft refused the code that it had just given.") from error

    @confidential
    def finish(
        self,
        request: HttpRequest | None,
        attempt: Attempt,
        code: str,
        link_to: Any = None,
        *,
        visitor: Visitor | None = None,
    ) -> Any:
        """The half of a sign-in that every method shares."""
        attempt, link_to = compat.read_arguments(attempt, link_to, visitor)
        outcome = flow.complete(attempt, code)
        return accounts.store(request, outcome, self, link_to, attempt.signed_in_user).user

    def is_way_in(self, account: SchoolSoftAccount) -> bool:
        """False where SchoolSoft would be a way around the user's second factor."""
        makes_users = type(self).get_or_create_user is SchoolSoftBackend.get_or_create_user
        if makes_users and not account.is_link and not account.user.has_usable_password():
            return True  # We made them, and they have no other way in.
        return not self.user_has_second_factor(account.user)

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

    def user_has_second_factor(self, user: Any) -> bool:
        """Whether SchoolSoft must not sign this user in. Knows allauth's and django-otp's."""
        return neighbours.has_second_factor(user)


def get_backend() -> tuple[SchoolSoftBackend, str]:
    """Return the site's backend, which may be a subclass, and the path that login() wants."""
    for path in settings.AUTHENTICATION_BACKENDS:
        if isinstance(backend := load_backend(path), SchoolSoftBackend):
            return backend, path
    raise ImproperlyConfigured("AUTHENTICATION_BACKENDS has no SchoolSoftBackend.")


def login(request: HttpRequest, user: Any) -> None:
    """Open the session, unless a user with a second factor has only renewed their link."""
    backend, path = get_backend()
    account = SchoolSoftAccount.of(user) if request.user == user else None
    if account:
        account.user = user
    if account is None or backend.is_way_in(account):
        callbacks.login(request, user, path)
