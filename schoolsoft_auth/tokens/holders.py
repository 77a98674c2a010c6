"""A client's hold on one user's grant."""

import time
from typing import Any, Generic

from asgiref.sync import sync_to_async
from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.models import AnonymousUser
from django.db.models import Model

from ..exceptions import Inactive, SchoolSoftError
from ..grants import G
from . import page_cache

AnyUser = AbstractBaseUser | AnonymousUser
# Seconds for which a renewal that failed, and that could wait, is not tried again.
PAUSE = 60


class Holder(Generic[G]):
    """Loads the row when it is first needed, and keeps the newest copy that it has seen."""

    def __init__(self) -> None:
        self.grant: G | None = None
        self._loaded_for: object = ...
        self._approved: G | None = None
        self._failures: dict[str, float] = {}
        self._page = page_cache.current.get()

    # What each kind of holder decides for itself.

    def get_user(self) -> AnyUser | None:
        raise NotImplementedError

    def find(self, user: AbstractBaseUser) -> G | None:
        raise NotImplementedError

    def missing(self) -> SchoolSoftError:
        raise NotImplementedError

    # The rest.

    def load(self) -> G | None:
        user = self.get_user()
        self.grant = self.find(user) if user is not None and user.is_authenticated else None
        self._loaded_for = user
        return self.grant

    def peek(self) -> G | None:
        """Return the row as last seen, in whatever state."""
        if self._page and self._page.is_personal:  # A cache_page may have raised its flag since.
            self._page.note_use()
        # The user is asked for each time: login() and REST framework change it within a request.
        return self.grant if self.get_user() is self._loaded_for else self.load()

    def require(self) -> G:
        return self.at_hand() or self.approve(self.peek())

    async def arequire(self) -> G:
        return self.at_hand() or await sync_to_async(self.require)()

    def at_hand(self) -> G | None:
        """Return the usable row, if that takes no query."""
        is_current = self.get_user() is self._loaded_for and self.grant is self._approved
        return self._approved if is_current else None

    def approve(self, grant: G | None) -> G:
        if grant is None:
            raise self.missing()
        if not getattr(self.get_user(), "is_active", True):
            raise Inactive
        grant.require_usable()
        self._approved = grant
        return grant

    def note_use(self) -> None:
        # A view's own threads have no current page.
        if page := page_cache.current.get() or self._page:
            page.note_use()

    def note_failure(self, part: str) -> None:
        self._failures[part] = time.time() + PAUSE

    def has_just_failed(self, part: str) -> bool:
        return time.time() < self._failures.get(part, 0)

    def keep(self, grant: G) -> G:
        """Take a row that a renewal has just found usable."""
        self.grant = self._approved = grant
        return grant


class JobHolder(Holder[G]):
    """A job may run for hours, so each use reads the row and its user again."""

    def __init__(self, user: AnyUser | None, model: type[G], **where: str) -> None:
        super().__init__()
        self.user, self.model, self.where = user, model, where

    def get_user(self) -> AnyUser | None:
        return self.user

    def find(self, user: AbstractBaseUser) -> G | None:
        for grant in self.model.rows().filter(user=user.pk, **self.where).select_related("user"):
            if _is_same(grant.user, user):
                return grant
        return None

    def at_hand(self) -> None:
        return None

    def require(self) -> G:
        grant = self.load()
        if grant and not grant.user.is_active:
            raise Inactive
        return self.approve(grant)


def _is_same(found: Any, given: AbstractBaseUser) -> bool:
    """In another tenant's schema, the same primary key is someone else."""
    if not isinstance(given, Model) or given._state.adding:  # A key is all that the caller has.
        return True
    # Either may have changed since the job began, but hardly both.
    names = "date_joined" if hasattr(found, "date_joined") else found.USERNAME_FIELD, "password"
    return any(
        getattr(found, name) and getattr(found, name) == getattr(given, name) for name in names
    )
