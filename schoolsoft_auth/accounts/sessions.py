"""End a user's Django sessions for good when their SchoolSoft account stops being valid.

The backend (session_backend.py) refuses a user whose account has ended. That alone would accept an
old session again after the user's next sign-in. Two things stop that:

- For a user with an unusable password, that password is replaced when a grant ends and when one
  begins. Django keeps a hash of it in each session, so all their sessions become invalid.
- A real password cannot be replaced. So each session also stores a copy of the account's
  `session_stamp`, a random value that is new for each grant. The middleware ends a session whose
  copy no longer matches.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from asgiref.sync import sync_to_async
from django.contrib import auth
from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.models import AnonymousUser
from django.contrib.auth.signals import user_logged_in
from django.contrib.sessions.backends.base import SessionBase
from django.db.models import QuerySet
from django.dispatch import receiver
from django.http import HttpRequest
from django.utils.crypto import constant_time_compare
from django.utils.functional import SimpleLazyObject

from ..grants import Lifecycle
from ..models import SchoolSoftAccount
from .session_backend import (
    STAMP,
    is_schoolsoft_backend,
    load_user,
    loading_session,
    local_backend_path,
)
from .users import AnyUser, has_local_password

# The session key for sign-ins that are waiting for their callback. See signin/pending.py.
PENDING = "_schoolsoft_pending"
# When the app signs a user out, it sets one of these keys in their new, empty session. The next
# page reads it to tell the user why they were signed out.
ENDED = "_schoolsoft_ended"
DISCONNECTED = "_schoolsoft_disconnected"  # See mark_disconnected().
# This one is added if the user has a local password, and no longer has a SchoolSoft account. It
# holds the user's primary key. See is_unlinked().
UNLINKED = "_schoolsoft_unlinked"


def invalidate_sessions(user: AbstractBaseUser) -> None:
    """Sign a user out of all their sessions, if they have an unusable password.

    This gives them a new unusable password, because Django ends a user's sessions when the password
    changes. `user` must be freshly loaded, or a newly set real password could be lost.
    """
    if not user.has_usable_password():
        user.set_unusable_password()
        user.save(update_fields=["password"])


def is_schoolsoft_session(session: SessionBase) -> bool:
    """Return whether someone is signed in to this session, and signed in through SchoolSoft."""
    return auth.SESSION_KEY in session and (
        STAMP in session or is_schoolsoft_backend(session.get(auth.BACKEND_SESSION_KEY))
    )


def is_unlinked(session: SessionBase) -> bool:
    """Return whether this session's last user has lost their link, and has not connected again.

    A sign-in with SchoolSoft would give them a second user, so the pages warn against that.
    """
    if UNLINKED not in session:
        return False
    return not SchoolSoftAccount.rows().filter(user=session[UNLINKED]).exists()


def mark_disconnected(session: SessionBase, account: SchoolSoftAccount) -> None:
    """Note in the session that its user has just disconnected this account."""
    session[DISCONNECTED] = {name: getattr(account, name) for name in ("school", "role", "subject")}
    if account.is_link:
        session[UNLINKED] = str(account.user_id)


def has_disconnected(session: SessionBase) -> bool:
    """Return whether this session has disconnected an account, and it is still disconnected."""
    identity = session.get(DISCONNECTED)
    if not isinstance(identity, dict):  # Version 0.3 stored True, which cannot be checked.
        return False
    return not SchoolSoftAccount.rows().filter(state=Lifecycle.ACTIVE, **identity).exists()


def get_account(request: HttpRequest) -> SchoolSoftAccount | None:
    """Return the account of the session's user, or None.

    The account is returned even if its school or role has been removed from the settings.
    """
    if request.user.is_authenticated:
        return _with_user().filter(user=request.user.pk).first()
    return get_suspended_account(request)


def get_suspended_account(request: HttpRequest) -> SchoolSoftAccount | None:
    """Return the session's account if the account is suspended, and otherwise None.

    An account is suspended while SCHOOLSOFT_SCHOOLS or SCHOOLSOFT_ROLES does not list its school
    or role. Its session is kept, but `request.user` is anonymous.
    """
    # Loading request.user flushes the session if its account has lost its tokens. If the session
    # survives that but the user is still anonymous, the account must be suspended.
    if request.user.is_authenticated or not is_schoolsoft_session(request.session):
        return None
    return _session_account(request.session) if _session_user(request.session) else None


def account_matches_user(account: SchoolSoftAccount, user: AbstractBaseUser) -> bool:
    """Return False if `account` differs from the one that was loaded with `user`.

    With django-tenants, that happens if a view switches to another schema, where the same user id
    belongs to someone else.
    """
    return getattr(user, STAMP, None) in (None, account.session_stamp)


def verify_user_lazily(request: Any) -> None:
    """Make `request.user` and `request.auser` anonymous if a SchoolSoft session has ended.

    The check runs when the user is first loaded, so it costs nothing in a view that never loads the
    user.
    """
    request.user = SimpleLazyObject(functools.partial(_get_user, request.session, request.user))
    if hasattr(request, "auser"):
        request.auser = functools.partial(_aget_user, request, request.auser)


def stale_user_already_loaded(request: HttpRequest) -> bool:
    """Return whether earlier middleware has loaded the user from a session that has ended."""
    user = vars(request).get("_cached_user") or vars(request).get("_acached_user")
    return hasattr(user, STAMP) and request.session.get(STAMP) not in (None, getattr(user, STAMP))


@receiver(user_logged_in)
def _stamp_at_login(request: HttpRequest | None, user: AbstractBaseUser, **kwargs: object) -> None:
    """Copy the account's `session_stamp` into the session at a sign-in through SchoolSoft."""
    session = getattr(request, "session", None)
    # Do nothing unless the user is logged in to this session. Packages for token authentication
    # send user_logged_in without using a session.
    if session is None or session.get(auth.SESSION_KEY) != user._meta.pk.value_to_string(user):
        return
    for key in (ENDED, DISCONNECTED, UNLINKED):
        session.pop(key, None)
    old_stamp = session.pop(STAMP, None)
    if is_schoolsoft_session(session):
        _stamp_session(session, _session_account(session))
    # If the stamp has changed, this session had been signed out, so give it a new session key.
    # login() keeps the old key when the same user signs in again, which would make a stolen copy of
    # the old cookie work again.
    if old_stamp not in (None, session.get(STAMP)):
        session.cycle_key()


def _stamp_session(session: SessionBase, account: SchoolSoftAccount | None) -> None:
    """Store a copy of the account's `session_stamp` in the session.

    If the user has no SchoolSoft account, as after force_login() in a test, record the site's own
    ModelBackend as the session's backend instead, if the site has one.
    """
    if account:
        session[STAMP] = account.session_stamp
    elif path := local_backend_path():
        session[auth.BACKEND_SESSION_KEY] = path


def _session_account(session: SessionBase) -> SchoolSoftAccount | None:
    return _with_user().filter(user=session[auth.SESSION_KEY]).first()


def _with_user() -> QuerySet[SchoolSoftAccount]:
    # Join the user, because reading `account.user` later could go to a replica that lags.
    return SchoolSoftAccount.rows().select_related("user")


def _session_user(session: SessionBase) -> AbstractBaseUser | None:
    """Return the session's user, or None if inactive or the session's auth hash is wrong.

    These are Django's own checks. The user's SchoolSoft account is not checked.
    """
    user = load_user(session[auth.SESSION_KEY])
    if user is None or not getattr(user, "is_active", True):
        return None
    hashes = [user.get_session_auth_hash(), *user.get_session_auth_fallback_hash()]
    stored = session.get(auth.HASH_SESSION_KEY, "")
    return user if any(constant_time_compare(stored, valid) for valid in hashes) else None


@contextmanager
def _loading_user_of(session: SessionBase) -> Iterator[None]:
    """Let the auth backend see the session while the block loads its user.

    The backend rejects the session if its copy of the account's `session_stamp` is outdated.
    """
    previous = loading_session.set(session)
    try:
        yield
    finally:
        loading_session.reset(previous)


def _get_user(session: SessionBase, lazy_user: AnyUser) -> AnyUser:
    # Load and unwrap Django's lazy user, so that request.user is not one proxy inside another.
    with _loading_user_of(session):
        bool(lazy_user)
    user: AnyUser = getattr(lazy_user, "_wrapped", lazy_user)
    return _verify_session(session, user) if _needs_verification(session, user) else user


async def _aget_user(request: Any, auser: Any) -> Any:
    if not hasattr(request, "_schoolsoft_auser"):
        with _loading_user_of(request.session):
            user = await auser()
        if _needs_verification(request.session, user):
            user = await sync_to_async(_verify_session)(request.session, user)
        request._schoolsoft_auser = user
    return request._schoolsoft_auser


def _needs_verification(session: SessionBase, user: AnyUser) -> bool:
    """Return whether the session must be checked against its SchoolSoft account in the database.

    It must if the `session_stamp` that was stored at sign-in differs from the account's current
    one, which the backend has put on `user`.
    """
    # If nothing has read the session, the user was authenticated without it, so there is nothing to
    # verify. Test `accessed` first, because session.get() would run a query.
    if not getattr(session, "accessed", True) or session.get(STAMP) == getattr(user, STAMP, ...):
        return False
    return is_schoolsoft_session(session)


def _verify_session(session: SessionBase, user: AnyUser) -> AnyUser:
    """Check the session against its account in the database, and return the request's user.

    Flush the session and return AnonymousUser if the account is no longer active, or if its
    `session_stamp` has changed since this session began.
    """
    account = _session_account(session)
    # Keep an existing AnonymousUser, because other middleware may have added attributes to it.
    anonymous = AnonymousUser() if user.is_authenticated else user
    local_user = None
    if account is None:
        local_user = _session_user(session)
        if local_user and STAMP not in session:
            _stamp_session(session, None)
            return user if user.is_authenticated else local_user
    elif account.is_active:
        if session.setdefault(STAMP, account.session_stamp) == account.session_stamp:
            # If the settings do not list the school or role, refuse the user but keep the
            # session, since the settings may have a typo.
            return user if account.allowed_schools else anonymous
    # Keep the sign-ins that are waiting for their callback, so that another tab can finish one.
    pending = session.get(PENDING)
    session.flush()
    if pending:
        session[PENDING] = pending
    session[ENDED] = True
    if local_user and has_local_password(local_user):
        session[UNLINKED] = str(local_user.pk)
    return anonymous
