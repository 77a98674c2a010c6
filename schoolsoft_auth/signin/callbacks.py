"""Authorizations that wait, encrypted in the browser's session, for their callback."""

import json
import time
from typing import Any

from django.contrib import auth
from django.http import HttpRequest

from ..exceptions import SignInExpired
from ..storage import keys
from ..wire.pkce import Proof

SESSION_KEY = "_schoolsoft_pending"
LIFETIME = 600
MAX_WAITING = 8


def put(request: HttpRequest, purpose: str, proof: Proof, **context: object) -> None:
    # Load the user first: if that flushes a stale session, it must not take this with it.
    bool(request.user)
    entry = [purpose, time.time() + LIFETIME, proof.state, proof.verifier, context]
    waiting = [*request.session.get(SESSION_KEY, []), keys.encrypt(json.dumps(entry))]
    request.session[SESSION_KEY] = waiting[-MAX_WAITING:]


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
            request.session.save()  # The middleware does not when the response is a 5xx.
            if time.time() < expiry:
                return proof, context
    raise SignInExpired("No sign-in with that state is waiting in this session.")


def login(request: HttpRequest, user: Any, backend: str) -> None:
    """Django's login(), keeping other tabs' authorizations even if it flushes the session."""
    waiting = request.session.get(SESSION_KEY)
    auth.login(request, user, backend)
    if waiting:
        request.session[SESSION_KEY] = waiting
