"""Authorizations that wait, encrypted in the browser's session, for their callback."""

import json
import time
from typing import Any

from django.conf import settings
from django.contrib import auth
from django.contrib.sessions.backends.base import UpdateError
from django.contrib.sessions.backends.signed_cookies import SessionStore as CookieSession
from django.http import HttpRequest
from django.shortcuts import resolve_url
from django.utils.crypto import salted_hmac

from ..exceptions import SignInExpired
from ..storage import keys
from ..wire.pkce import Proof

SESSION_KEY = "_schoolsoft_pending"
LIFETIME = 600
FINISHED_KEY = "_schoolsoft_finished"
MAX_WAITING = 8
# Browsers drop a cookie over 4,096 bytes, and login() has yet to add its own keys.
MAX_COOKIE, MAX_COOKIE_TARGET = 3500, 1500


def put(request: HttpRequest, purpose: str, proof: Proof, target: str, **context: object) -> None:
    """`target` is where the person goes afterwards. It comes back as `next` in the context."""
    # Load the user first: if that flushes a stale session, it must not take this with it.
    bool(request.user)
    entry = [
        purpose,
        time.time() + LIFETIME,
        proof.state,
        proof.verifier,
        context | {"next": _storable(request, target)},
    ]
    _append(request, SESSION_KEY, keys.encrypt(json.dumps(entry)))


def take(request: HttpRequest, purpose: str, state: object) -> tuple[Proof, dict[str, Any]]:
    """Return what `put()` stored under that state, once, or raise SignInExpired."""
    waiting = request.session.get(SESSION_KEY, [])
    for sealed in waiting:
        if (text := keys.decrypt(sealed)) is None:
            continue
        its_purpose, expiry, its_state, verifier, context = json.loads(text)
        proof = Proof(its_state, verifier)
        if proof.matches(state) and its_purpose == purpose:
            request.session[SESSION_KEY] = [other for other in waiting if other != sealed]
            # Now, since the middleware does not save for a 5xx; and then not a second time, since
            # another tab's sign-in may replace this session at any moment.
            request.session.modified = False
            try:
                request.session.save()
            except UpdateError:
                break
            if time.time() < expiry:
                return proof, context
    raise SignInExpired("No sign-in with that state is waiting in this session.")


def login(request: HttpRequest, user: Any, backend: str) -> None:
    """Django's login(), keeping other tabs' authorizations even if it flushes the session."""
    waiting = request.session.get(SESSION_KEY)
    auth.login(request, user, backend)
    if waiting:
        request.session[SESSION_KEY] = waiting


def note_finished(request: HttpRequest, target: str) -> None:
    _append(request, FINISHED_KEY, [_digest(request), _storable(request, target)])


def finished(request: HttpRequest) -> str | None:
    """Return where this step led, if this session finished it and is still signed in."""
    done = request.session.get(FINISHED_KEY, []) if request.user.is_authenticated else []
    return dict(done).get(_digest(request))


def _digest(request: HttpRequest) -> str:
    # The code too: after Back, someone else may sign in on the same page, with the same state.
    callback = [request.GET.get(name) for name in ("state", "code")]
    form = [request.POST.get(name) for name in ("school", "username")]
    return salted_hmac(FINISHED_KEY, repr(callback + form), algorithm="sha256").hexdigest()[:16]


def _storable(request: HttpRequest, target: str) -> str:
    if isinstance(request.session, CookieSession) and len(json.dumps(target)) > MAX_COOKIE_TARGET:
        return resolve_url(settings.LOGIN_REDIRECT_URL)
    return target


def _append(request: HttpRequest, key: str, entry: object) -> None:
    session = request.session
    session[key] = [*session.get(key, []), entry][-MAX_WAITING:]
    if isinstance(session, CookieSession):
        for name in (FINISHED_KEY, SESSION_KEY):  # The oldest go first.
            while len(session.get(name, [])) > (name == key) and _size(session) > MAX_COOKIE:
                session[name] = session[name][1:]


def _size(session: CookieSession) -> int:
    return len(session.encode(dict(session.items())))
