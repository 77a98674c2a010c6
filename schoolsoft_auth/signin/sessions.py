"""A session opened through SchoolSoft lasts only while its account stands.

The account stands if its row exists and is active, and its school and role are allowed. The backend
asks that whenever Django loads the user. It cannot see the session, though, so it would take an old
one back once the account stood again. Two things prevent that:

- An unusable password is changed when the grant ends and when it begins, and with it the hash that
  Django keeps in each session.
- A real password cannot be changed like that. So each session also holds the account's stamp,
  which is new for each grant, and the middleware compares it.
"""

import functools
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.contrib import auth
from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.models import AnonymousUser
from django.contrib.auth.signals import user_logged_in
from django.contrib.sessions.backends.base import SessionBase
from django.db import transaction
from django.db.models.signals import post_delete
from django.dispatch import receiver
from django.http import HttpRequest
from django.utils.crypto import constant_time_compare
from django.utils.functional import SimpleLazyObject
from django.utils.module_loading import import_string

from .. import signals
from ..conf import conf
from ..grants import State
from ..models import Role, SchoolSoftAccount, all_users, lock_user
from ..schools import School
from ..storage import lookup, transactions
from ..tokens.holders import AnyUser

STAMP = "_schoolsoft_stamp"
# Left in place of a session that has ended, so that the next page can say why.
ENDED, DISCONNECTED = "_schoolsoft_ended", "_schoolsoft_disconnected"
# Read in the user's own query, and left on the user under these names.
COLUMNS = tuple(
    (f"_schoolsoft_{name.removeprefix('session_')}", f"schoolsoft_account__{name}")
    for name in ("state", "role", "school", "org_id", "session_stamp")
)


# Loading the user.


class SessionBackend(ModelBackend):
    """The half of SchoolSoftBackend that Django asks at each request."""

    def get_user(self, user_id: Any) -> Any:
        user: Any = _load(user_id)
        return user if user and self.user_can_authenticate(user) and _stands(user) else None

    async def aget_user(self, user_id: Any) -> Any:
        return await sync_to_async(self.get_user)(user_id)


def _load(pk: object) -> AbstractBaseUser | None:
    return lookup.by_pk(auth.get_user_model(), pk, COLUMNS)


def _stands(user: AbstractBaseUser) -> bool:
    state, role, slug, org_id, _ = (getattr(user, name) for name, _ in COLUMNS)
    if state is None:  # No account. Such a session is ours only if no other backend can have it.
        return _local_backend() is None
    if state != State.ACTIVE or role not in conf.ROLES:
        return False
    if School(slug, org_id) in conf.SCHOOLS and (role == Role.STUDENT or org_id is not None):
        return True
    # A guardian's column names one child's school. Another child's may be allowed.
    account = SchoolSoftAccount.of(user) if role == Role.GUARDIAN else None
    return bool(account and account.allowed_schools)


def _local_backend() -> str | None:
    for path in settings.AUTHENTICATION_BACKENDS:
        if isinstance(auth.load_backend(path), ModelBackend) and not _is_ours(path):
            return path
    return None


def _is_ours(path: str | None) -> bool:
    backend = import_string(path) if path in settings.AUTHENTICATION_BACKENDS and path else None
    return isinstance(backend, type) and issubclass(backend, SessionBackend)


# The stamp.


def is_through_schoolsoft(session: SessionBase) -> bool:
    return auth.SESSION_KEY in session and (
        STAMP in session or _is_ours(session.get(auth.BACKEND_SESSION_KEY))
    )


@receiver(user_logged_in)
def _stamp_at_login(request: HttpRequest | None, user: AbstractBaseUser, **kwargs: object) -> None:
    session = getattr(request, "session", None)
    # Token packages send the signal too, and the session may then be nobody's or another's.
    if session is None or session.get(auth.SESSION_KEY) != user._meta.pk.value_to_string(user):
        return
    for key in (ENDED, DISCONNECTED):
        session.pop(key, None)
    before = session.pop(STAMP, None)
    if is_through_schoolsoft(session):
        _stamp(session, _named_account(session))
    # login() keeps the key of a session that names the same user, and a copy must not revive.
    if before not in (None, session.get(STAMP)):
        session.cycle_key()


def _stamp(session: SessionBase, account: SchoolSoftAccount | None) -> None:
    if account:
        session[STAMP] = account.session_stamp
    elif path := _local_backend():  # As after force_login(), which takes the first backend.
        session[auth.BACKEND_SESSION_KEY] = path


def _named_account(session: SessionBase) -> SchoolSoftAccount | None:
    return SchoolSoftAccount.rows().filter(user=session[auth.SESSION_KEY]).first()


def _owner(session: SessionBase) -> AbstractBaseUser | None:
    """Return the user as Django would, if our backend asked nothing about their account."""
    user = _load(session[auth.SESSION_KEY])
    if user is None or not getattr(user, "is_active", True):
        return None
    hashes = [user.get_session_auth_hash(), *user.get_session_auth_fallback_hash()]
    held = session.get(auth.HASH_SESSION_KEY, "")
    return user if any(constant_time_compare(held, valid) for valid in hashes) else None


def account_of(request: HttpRequest) -> SchoolSoftAccount | None:
    """Return the account of whoever is signed in, or would be if the settings allowed them."""
    user = request.user
    return SchoolSoftAccount.of(user) if user.is_authenticated else suspended_account(request)


def may_belong(account: SchoolSoftAccount, user: AbstractBaseUser) -> bool:
    """False if the user was loaded with another account, as in another tenant's schema."""
    return getattr(user, STAMP, None) in (None, account.session_stamp)


def suspended_account(request: HttpRequest) -> SchoolSoftAccount | None:
    """Return the account of a session that only the settings keep out."""
    # Asking for the user flushes a session that has ended for good.
    if request.user.is_authenticated or not is_through_schoolsoft(request.session):
        return None
    return _named_account(request.session) if _owner(request.session) else None


# What the middleware does. It knows two of Django's private names, for want of public ones.


def guard(request: Any) -> None:
    """Have the request compare its stamp when it first needs its user, and not before."""
    request.user = SimpleLazyObject(functools.partial(_checked, request.session, request.user))
    if hasattr(request, "auser"):
        request.auser = functools.partial(_achecked, request, request.auser)


def has_fooled_earlier_middleware(request: HttpRequest) -> bool:
    """Whether the user has been loaded already, from the session of an earlier grant."""
    user = vars(request).get("_cached_user") or vars(request).get("_acached_user")
    return hasattr(user, STAMP) and request.session.get(STAMP) not in (None, getattr(user, STAMP))


def _checked(session: SessionBase, lazy: AnyUser) -> AnyUser:
    bool(lazy)  # Loads it, so that there can be one proxy around the user and not two.
    user: AnyUser = getattr(lazy, "_wrapped", lazy)
    return user if _is_settled(session, user) else _settle(session, user)


async def _achecked(request: Any, auser: Any) -> Any:
    if not hasattr(request, "_schoolsoft_auser"):
        user = await auser()
        if not _is_settled(request.session, user):
            user = await sync_to_async(_settle)(request.session, user)
        request._schoolsoft_auser = user
    return request._schoolsoft_auser


def _is_settled(session: SessionBase, user: AnyUser) -> bool:
    # A user who came from the session has loaded it, so looking there adds no query.
    if not session.accessed or session.get(STAMP) == getattr(user, STAMP, ...):
        return True
    return not is_through_schoolsoft(session)


def _settle(session: SessionBase, user: AnyUser) -> AnyUser:
    """The backend has refused the session, or its stamp is wrong, or it has none yet."""
    account = _named_account(session)
    if account is None:
        if STAMP not in session and (owner := _owner(session)):
            _stamp(session, None)
            return user if user.is_authenticated else owner
    elif account.state == State.ACTIVE:
        if session.setdefault(STAMP, account.session_stamp) == account.session_stamp:
            # Not flushed if its school is not allowed: that may be a typo in the settings.
            return user if account.allowed_schools else AnonymousUser()
    session.flush()
    session[ENDED] = True
    return AnonymousUser()


# The password.


def forget_earlier(user: AbstractBaseUser) -> None:
    """End the sessions of a user who has no password. `user` must be freshly read."""
    if not user.has_usable_password():
        user.set_unusable_password()
        user.save(update_fields=["password"])


@receiver(signals.account_disconnected)
def _end(account: SchoolSoftAccount, **kwargs: object) -> None:
    def end() -> None:
        accounts = SchoolSoftAccount.rows().filter(user=account.user_id)
        with transaction.atomic(using=accounts.db):
            lock_user(account.user_id)
            if not accounts.filter(state=State.ACTIVE).exists():  # Else a sign-in has come since.
                for user in all_users().filter(pk=account.user_id):
                    forget_earlier(user)
                    account.sync_groups()

    transactions.write(account.row.db, end)


@receiver(post_delete, sender=SchoolSoftAccount)
def _end_deleted(instance: SchoolSoftAccount, origin: object, **kwargs: object) -> None:
    # Otherwise the user is being deleted too, and must not be saved.
    if getattr(origin, "model", type(origin)) is SchoolSoftAccount:
        _end(instance)
