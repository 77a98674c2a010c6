"""Load the user of a SchoolSoft session on each request, if their account is still valid."""

from contextvars import ContextVar
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.contrib import auth
from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.sessions.backends.base import SessionBase
from django.utils.module_loading import import_string

from ..conf import conf
from ..grants import Lifecycle
from ..models import Role, SchoolSoftAccount
from ..schools import School
from ..storage import queries

# Each session stores a copy of its account's `session_stamp` under this key. A session whose copy
# no longer matches is signed out. The backend also sets a user attribute with this name.
STAMP = "_schoolsoft_stamp"
# The middleware sets this to the session while Django loads its user. Django does not pass the
# session to get_user().
loading_session: ContextVar[SessionBase | None] = ContextVar("schoolsoft_auth.load", default=None)
# Pairs of (attribute to set on the user, lookup of an account field). The query that loads the
# user selects these fields too, so checking the account costs no second query.
ACCOUNT_COLUMNS = tuple(
    (f"_schoolsoft_{name.removeprefix('session_')}", f"schoolsoft_account__{name}")
    for name in ("state", "role", "school", "org_id", "session_stamp")
)


class SessionBackend(ModelBackend):
    """The base class of SchoolSoftBackend, with the methods that Django calls on every request."""

    def get_user(self, user_id: Any) -> Any:
        """Return the user, or None if they are inactive or their account is no longer valid."""
        user: Any = load_user(user_id)
        is_valid = user and self.user_can_authenticate(user) and _account_is_valid(user)
        return user if is_valid and not _session_has_ended(user) else None

    async def aget_user(self, user_id: Any) -> Any:
        """Return the user or None from async code. See get_user()."""
        return await sync_to_async(self.get_user)(user_id)


def load_user(pk: object) -> AbstractBaseUser | None:
    """Return the user with the attributes in ACCOUNT_COLUMNS, or None if there is no such user."""
    return queries.get_by_pk(auth.get_user_model(), pk, ACCOUNT_COLUMNS)


def _session_has_ended(user: AbstractBaseUser) -> bool:
    """Return whether the session's copy of `session_stamp` differs from the account's.

    The account's `session_stamp` is changed in order to sign out its older sessions. The backend
    checks this while it loads the user. If the user were replaced with AnonymousUser later, views
    would lose the attributes that middleware such as django-otp had added to `request.user`.
    """
    session = loading_session.get()
    if session is None or session.get(STAMP) in (None, getattr(user, STAMP)):
        return False
    return bool(session.get(auth.SESSION_KEY) == user._meta.pk.value_to_string(user))


def _account_is_valid(user: AbstractBaseUser) -> bool:
    """Return whether the user's account is active, and the settings allow its role and school."""
    state, role, slug, org_id, _ = (getattr(user, name) for name, _ in ACCOUNT_COLUMNS)
    if state is None:
        # The user has no SchoolSoft account, which happens when a test calls force_login(). Accept
        # them only if the site has no other backend that force_login() could have used.
        return local_backend_path() is None
    if state != Lifecycle.ACTIVE or role not in conf.ROLES:
        return False
    if School(slug, org_id) in conf.SCHOOLS and (role == Role.STUDENT or org_id is not None):
        return True
    # The school stored on the account is not allowed. A guardian's account stores only the first
    # child's school, so check the other children's schools too.
    account = SchoolSoftAccount.for_user(user) if role == Role.GUARDIAN else None
    return bool(account and account.allowed_schools)


def local_backend_path() -> str | None:
    """Return the dotted path of the site's first ModelBackend other than this app's, or None."""
    for path in settings.AUTHENTICATION_BACKENDS:
        if isinstance(auth.load_backend(path), ModelBackend) and not is_schoolsoft_backend(path):
            return path
    return None


def is_schoolsoft_backend(path: str | None) -> bool:
    """Return whether `path` names an installed backend that is SchoolSoftBackend or a subclass."""
    backend = import_string(path) if path in settings.AUTHENTICATION_BACKENDS and path else None
    return isinstance(backend, type) and issubclass(backend, SessionBackend)
