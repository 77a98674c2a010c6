"""Keep a browser sign-in's state and PKCE verifier in the session until its callback arrives.

The entries are encrypted. Finished sign-ins are remembered too, so that a repeated callback can be
redirected instead of failing.
"""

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

from ..accounts.sessions import PENDING
from ..exceptions import SignInExpired
from ..http.pkce import PKCE
from ..storage import encryption
from . import notices

LIFETIME = 600
# The expiry time of an entry whose callback has arrived.
USED = 0
FINISHED_KEY = "_schoolsoft_finished"
MAX_ENTRIES = 8
# The most bytes that a signed session cookie may take. Browsers drop a cookie over 4,096 bytes,
# and login() needs room for its own keys.
MAX_COOKIE = 3500
# The most bytes that a `next` URL may take in such a cookie.
MAX_COOKIE_TARGET = 1500


def save_pending(
    request: HttpRequest, purpose: str, pkce: PKCE, target: str, **context: object
) -> None:
    """Store a sign-in in the session, for pop_pending() to find when the callback arrives.

    pop_pending() must be given the same `purpose`, so that one kind of callback cannot finish
    another kind of sign-in. `target` is the URL to redirect to afterwards. pop_pending() returns it
    as `next` in the context.
    """
    # Load the user first. Loading flushes a session that is no longer valid, and a later flush
    # would lose the new entry.
    bool(request.user)
    if isinstance(request.session, CookieSession):
        context.pop("back", None)  # It repeats `next`, and a cookie has no room for that.
    entry = [
        purpose,
        time.time() + LIFETIME,
        pkce.state,
        pkce.verifier,
        context | {"next": _fit_url(request, target)},
    ]
    _append(request, PENDING, encryption.encrypt(json.dumps(entry)))


def pop_pending(request: HttpRequest, purpose: str, state: object) -> tuple[PKCE, dict[str, Any]]:
    """Use up the pending sign-in with this state, and return its PKCE values and its context.

    An expired copy without the verifier takes its place. If the sign-in fails and the visitor
    reloads the error page, the error then still has the context, with `next` and the role.

    Raise SignInExpired if there is none, or if it is more than ten minutes old.
    """
    entries = request.session.get(PENDING, [])
    for encrypted in entries:
        text = encryption.decrypt(encrypted)
        if text is None:
            continue
        stored_purpose, expiry, stored_state, verifier, context = json.loads(text)
        pkce = PKCE(stored_state, verifier)
        if pkce.state_matches(state) and stored_purpose == purpose:
            if time.time() >= expiry:
                error = SignInExpired(
                    "The sign-in took more than ten minutes, or has already been tried."
                )
                error.context = context
                raise error
            used = encryption.encrypt(json.dumps([purpose, USED, stored_state, "", context]))
            updated = [used if entry == encrypted else entry for entry in entries]
            if _save_now(request, updated):
                return pkce, context
            break
    raise SignInExpired("No sign-in with that state is waiting in this session.")


def _save_now(request: HttpRequest, entries: list[str]) -> bool:
    """Replace the pending sign-ins and save the session. Return False if it has been deleted.

    SessionMiddleware does not save the session after a 5xx response.
    """
    # Restore `modified`, so that the middleware does not save the session a second time. That would
    # fail if another tab had replaced the session meanwhile.
    was_modified = request.session.modified
    request.session[PENDING] = entries
    request.session.modified = was_modified
    try:
        request.session.save()
    except UpdateError:
        return False
    return True


def login_keeping_pending(request: HttpRequest, user: Any, backend: str) -> None:
    """Log the user in with Django's login(), and keep the sign-ins that other tabs have started.

    They would otherwise be lost if login() flushes the session.
    """
    entries = request.session.get(PENDING)
    if getattr(request, "user", user) != user:
        notices.drop_notices(request)
    auth.login(request, user, backend)
    if entries:
        request.session[PENDING] = entries


def mark_finished(request: HttpRequest, target: str) -> None:
    """Remember that this callback or form submission succeeded, and that it led to `target`."""
    if entries := request.session.get(PENDING):
        request.session[PENDING] = [entry for entry in entries if not _is_used(entry)]
    _append(request, FINISHED_KEY, [_submission_hash(request), _fit_url(request, target)])


def get_finished_url(request: HttpRequest) -> str | None:
    """Return the redirect URL that mark_finished() stored for this same callback or form.

    Return None if the request is not a repeat, or if the user has signed out since.
    """
    done = request.session.get(FINISHED_KEY, []) if request.user.is_authenticated else []
    return dict(done).get(_submission_hash(request))


def _is_used(encrypted: str) -> bool:
    text = encryption.decrypt(encrypted)
    return text is not None and json.loads(text)[1] == USED


def _submission_hash(request: HttpRequest) -> str:
    # Include the code, because the state alone is not unique: after pressing the browser's Back
    # button, another person can sign in with the same state.
    callback = [request.GET.get(name) for name in ("state", "code")]
    form = [request.POST.get(name) for name in ("school", "username")]
    return salted_hmac(FINISHED_KEY, repr(callback + form), algorithm="sha256").hexdigest()[:16]


def _fit_url(request: HttpRequest, target: str) -> str:
    """Return `target`, or LOGIN_REDIRECT_URL if it is too long for a signed-cookie session."""
    if isinstance(request.session, CookieSession) and len(json.dumps(target)) > MAX_COOKIE_TARGET:
        return resolve_url(settings.LOGIN_REDIRECT_URL)
    return target


def _append(request: HttpRequest, key: str, entry: object) -> None:
    session = request.session
    session[key] = [*session.get(key, []), entry][-MAX_ENTRIES:]
    if isinstance(session, CookieSession):
        for name in (FINISHED_KEY, PENDING):  # Drop the oldest entries, but never the new one.
            while len(session.get(name, [])) > (name == key) and _cookie_size(session) > MAX_COOKIE:
                session[name] = session[name][1:]


def _cookie_size(session: CookieSession) -> int:
    return len(session.encode(dict(session.items())))
