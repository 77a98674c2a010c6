"""Load a user's grant from the database for a client, in a request or in a background job."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Generic

from asgiref.sync import sync_to_async
from django.contrib.auth.base_user import AbstractBaseUser
from django.db.models import Model
from django.http import HttpRequest

from ..accounts import sessions
from ..accounts.users import AnyUser
from ..exceptions import Inactive, ReauthenticationRequired, SchoolSoftError
from ..grants import G
from ..models import SchoolSoftAccount
from ..storage import after_view
from . import page_cache

# The seconds to wait before retrying a failed renewal, as long as the old credentials still work.
RETRY_DELAY = 60


def no_account_error() -> SchoolSoftError:
    """Return the exception for a user who has no SchoolSoft account."""
    return ReauthenticationRequired("This user has no SchoolSoft account.")


class GrantLoader(Generic[G]):
    """Loads a user's grant when it is first needed, and caches the newest copy that it has seen."""

    def __init__(self) -> None:
        self.grant: G | None = None
        self._loaded_for: object = ...
        self._active_user: object = ...
        self._failures: dict[str, tuple[float, SchoolSoftError]] = {}
        # Copy these context variables now, because a thread that the view starts cannot see them.
        self._cache_policy = page_cache.current_policy.get()
        self._after_view = after_view.current.get()

    def get_user(self) -> AnyUser | None:
        """Return the user whose grant to load. Subclasses must implement this."""
        raise NotImplementedError

    def query(self, user: AbstractBaseUser) -> G | None:
        """Return the user's grant from the database, or None. Subclasses must implement this."""
        raise NotImplementedError

    def missing_error(self) -> SchoolSoftError:
        """Return the exception for a user who has no grant. Subclasses must implement this."""
        raise NotImplementedError

    def load(self) -> G | None:
        """Load the user's grant from the database and return it, or None if they have none.

        The result is cached for get(). A grant whose tokens have been erased is returned too.
        """
        user = self.get_user()
        self.grant = self.query(user) if user is not None and user.is_authenticated else None
        self._loaded_for = user
        return self.grant

    def get(self) -> G | None:
        """Return the same as load(), but without a query if this user's grant is already cached."""
        if self._cache_policy and self._cache_policy.is_private:
            # Keep the response out of caches, since it uses this user's data. Mark it private on
            # every call, because a cache_page decorator may have turned caching back on since the
            # last one.
            self._cache_policy.mark_private()
        # Load the grant again if the user has changed. login() and REST framework can change it in
        # the middle of a request.
        return self.grant if self.get_user() is self._loaded_for else self.load()

    def require(self) -> G:
        """Return the user's grant, after checking that it can be used.

        Raise ReauthenticationRequired if there are no readable tokens. Raise NotAllowed if the user
        is inactive, or if the settings no longer list the grant's school, role or provider.
        """
        return self.require_loaded()

    async def arequire(self) -> G:
        """Do the same as require() from async code, using a thread only if a query is needed."""
        # Check the user only once, in a thread, because a site's `is_active` may run a query.
        if self.grant and self.get_user() is self._loaded_for is self._active_user:
            self.grant.require_usable()
            return self.grant
        return await sync_to_async(self.require)()

    def require_loaded(self) -> G:
        """Do the same as require(), but never load a grant again that is already cached."""
        return self._validate(self.get())

    def user_is_active(self) -> bool:
        """Return False if the user is inactive."""
        return bool(getattr(self.get_user(), "is_active", True))

    def mark_response_private(self) -> None:
        """Keep the current request's response out of caches, since it uses a user's credentials."""
        # A thread that the view has started does not inherit the context variable, so fall back
        # to the value from when this loader was created.
        if policy := page_cache.current_policy.get() or self._cache_policy:
            policy.mark_private()

    def in_request(self) -> AbstractContextManager[None]:
        """Return a context manager that makes a renewal part of the current request, if any.

        The renewal can then defer work until after the view, and the request waits for it to end.
        A thread that the view has started cannot otherwise find the request's queue.
        """
        return after_view.renewing(after_view.current.get() or self._after_view)

    def record_failure(self, key: str, error: SchoolSoftError) -> None:
        """Record that renewing the tokens or cookies identified by `key` has just failed."""
        self._failures[key] = time.time(), error

    def failed_recently(self, key: str) -> bool:
        """Return whether record_failure() was called with `key` less than a minute ago."""
        return key in self._failures and time.time() < self._failures[key][0] + RETRY_DELAY

    def raise_failure_since(self, key: str, timestamp: float) -> None:
        """If renewing the credentials named `key` has failed since `timestamp`, raise that error.

        The caller can then give up at once, instead of waiting for the same renewal to fail again.
        """
        if key in self._failures and self._failures[key][0] >= timestamp:
            raise self._failures[key][1]

    def _validate(self, grant: G | None) -> G:
        """Return `grant` if it can be used. Otherwise raise as require() does."""
        if grant is None:
            raise self.missing_error()
        if not self.user_is_active():
            raise Inactive
        self._active_user = self.get_user()
        grant.require_usable()
        return grant


class RequestLoader(GrantLoader[SchoolSoftAccount]):
    """Loads the SchoolSoft account of `request.user`, once per request."""

    def __init__(self, request: HttpRequest) -> None:
        super().__init__()
        self.request = request

    def get_user(self) -> AnyUser:
        """Return the request's current user."""
        return self.request.user

    def query(self, user: AbstractBaseUser) -> SchoolSoftAccount | None:
        """Return the user's account from the database, or None."""
        account = SchoolSoftAccount.for_user(user)
        return account if account and sessions.account_matches_user(account, user) else None

    def missing_error(self) -> SchoolSoftError:
        """Return the ReauthenticationRequired exception for a request that has no account.

        If the session has an account whose school or role is no longer in the settings, raise
        NotAllowed instead. Signing in again would not help that user.
        """
        if account := sessions.get_suspended_account(self.request):
            account.require_allowed()
        return no_account_error()


class JobLoader(GrantLoader[G]):
    """Loads the grant and its user again at every use, because a job may run for hours."""

    def __init__(
        self,
        user: AnyUser | None,
        model: type[G],
        make_error: Callable[[], SchoolSoftError],
        **filters: str,
    ) -> None:
        super().__init__()
        self.user = user
        self.model = model
        self.make_error = make_error
        self.filters = filters

    def get_user(self) -> AnyUser | None:
        """Return the user that the job was given."""
        return self.user

    def query(self, user: AbstractBaseUser) -> G | None:
        """Return the user's grant from the database, or None."""
        for grant in self.model.rows().filter(user=user.pk, **self.filters).select_related("user"):
            if _is_same_user(grant.user, user):
                return grant
        return None

    def missing_error(self) -> SchoolSoftError:
        """Return the exception for a user who has no grant."""
        return self.make_error()

    def require(self) -> G:
        """Load the user's tokens from the database again, and return their row.

        Raise ReauthenticationRequired if there are no tokens. Raise NotAllowed if the user is
        inactive, or if the settings no longer list their school, role or provider.
        """
        return self._validate(self.load())

    async def arequire(self) -> G:
        """Do the same as require() from async code."""
        return await sync_to_async(self.require)()

    def user_is_active(self) -> bool:
        """Return False if the job's user is inactive, or was when their grant was last loaded."""
        return super().user_is_active() and (self.grant is None or self.grant.user.is_active)


def _is_same_user(found: Any, given: AbstractBaseUser) -> bool:
    """Return whether two user objects with the same primary key are the same person.

    With django-tenants, a job can switch to a schema where that key belongs to someone else.
    """
    if not isinstance(given, Model) or given._state.adding:
        # `given` was not loaded from the database, so only its primary key can be compared.
        return True
    # It is the same person if either of two fields matches. The other field may have been edited
    # while the job was running.
    identifier = "date_joined" if hasattr(found, "date_joined") else found.USERNAME_FIELD
    names = (identifier, "password")
    return any(
        getattr(found, name) and getattr(found, name) == getattr(given, name) for name in names
    )
