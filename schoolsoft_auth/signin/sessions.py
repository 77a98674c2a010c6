"""End the sessions that a user with a local password opened through SchoolSoft.

Everyone else's end at no cost, in SchoolSoftAccount.end_sessions(). A real password cannot be
changed like that, so these sessions carry the account's stamp, and pay one query to check it.
"""

import functools
from typing import Any

from asgiref.sync import sync_to_async
from django.contrib.auth.models import AnonymousUser
from django.http import HttpRequest
from django.utils.functional import SimpleLazyObject

from ..grants import State
from ..models import SchoolSoftAccount

SESSION_KEY = "_schoolsoft_stamp"


def mark(user: Any, account: SchoolSoftAccount) -> None:
    """Note that SchoolSoft vouched for this user object, whoever goes on to call login()."""
    if user.has_usable_password():
        user._schoolsoft_stamp = account.session_stamp


def stamp(request: HttpRequest, user: Any, **kwargs: object) -> None:
    """Receives user_logged_in."""
    if value := getattr(user, "_schoolsoft_stamp", None):
        request.session[SESSION_KEY] = value
    elif hasattr(request, "session"):
        request.session.pop(SESSION_KEY, None)


def rests_on_schoolsoft(request: HttpRequest) -> bool:
    user: Any = request.user
    return SESSION_KEY in request.session or not user.has_usable_password()


def guard(request: Any) -> None:
    """Have the request check its stamp when it first needs its user, and not before."""
    request.user = SimpleLazyObject(functools.partial(_checked, request, request.user))
    if hasattr(request, "auser"):
        request.auser = functools.partial(_achecked, request, request.auser)


def _checked(request: HttpRequest, user: Any) -> Any:
    # A user who came from the session has loaded it, so looking there adds no query.
    if user.is_authenticated and request.session.accessed and SESSION_KEY in request.session:
        accounts = SchoolSoftAccount.rows().filter(user=user.pk, state=State.ACTIVE)
        if not accounts.filter(session_stamp=request.session[SESSION_KEY]).exists():
            request.session.flush()
            return AnonymousUser()
    return getattr(user, "_wrapped", user)  # One lazy proxy around the user, not two.


async def _achecked(request: Any, auser: Any) -> Any:
    if not hasattr(request, "_schoolsoft_auser"):
        user = await auser()
        if user.is_authenticated and await request.session.ahas_key(SESSION_KEY):
            user = await sync_to_async(_checked)(request, user)
        request._schoolsoft_auser = user
    return request._schoolsoft_auser
