"""The base class of the fake servers, which records calls, injects faults and issues tokens."""

import base64
import functools
import hashlib
import random
import secrets
import ssl
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import unquote

from .faults import FAULTS, error_page
from .http_server import Call, Listener, Reply
from .samples import Person

Handler = Callable[[Call], Reply]


@dataclass
class Fault:
    """A failure that fail() has scheduled, and the calls that it applies to."""

    step: str | None
    reply: Handler
    times: int | None
    chance: float
    after: bool


class BaseSandbox:
    """An HTTP server on localhost that runs in a thread. It can be used as a context manager."""

    STEPS: tuple[str, ...]

    def __init__(
        self, *, port: int = 0, lifetime: int = 900, tls: ssl.SSLContext | None = None
    ) -> None:
        self.lifetime = lifetime
        self.calls: list[Call] = []
        # The number of times that a client has sent a refresh token that was already used.
        self.spent_twice = 0
        # Every code, verifier, token and cookie seen so far. Tests check that none of them leaks.
        self.secrets: set[str] = set()
        self._port = port
        self._tls = tls
        self._lock = threading.RLock()
        self._chance = random.Random(0)  # noqa: S311
        self._faults: list[Fault] = []
        self._gates: dict[str, tuple[threading.Semaphore, threading.Event]] = {}
        # The key is a path, and the student that the answer is for, or None for everyone.
        self._answers: dict[tuple[str, Person | None], Reply] = {}
        self._codes: dict[str, tuple[Any, str]] = {}
        self._access: dict[str, tuple[Any, float]] = {}
        self._refresh: dict[str, Any] = {}
        self._spent: set[str] = set()

    def start(self) -> Self:
        """Start serving, set `url`, and return the sandbox. Raise OSError if the port is in use."""
        self._listener = listener = Listener(self._port, self._respond)
        if self._tls:
            listener.socket = self._tls.wrap_socket(
                listener.socket, server_side=True, do_handshake_on_connect=False
            )
        scheme = "https" if self._tls else "http"
        self.url = f"{scheme}://127.0.0.1:{listener.server_port}"
        threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def stop(self) -> None:
        """Stop serving, and close all open connections."""
        self._listener.close()
        # Close the circuit breakers too. The next sandbox may get the same port, and an open
        # breaker would block the calls to it.
        self._close_circuit_breakers()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def steps(self) -> list[str]:
        """Return the step name of each call received so far, such as "refresh" or "data"."""
        return [call.step for call in self.calls]

    def answer(
        self, path: str, data: Any, *, status: int = 200, headers: dict[str, str] | None = None
    ) -> None:
        """Make the sandbox respond to `path` with `data`. Requests still need valid credentials.

        Pass b"" for a reply with no body. Raise ValueError if `path` contains a query string.
        """
        self._store_answer(path, None, Reply(data, status, list((headers or {}).items())))

    def fail(
        self,
        step: str | None = None,
        how: int | str = 503,
        *,
        body: Any = None,
        times: int | None = None,
        chance: float = 1,
        after: bool = False,
        headers: dict[str, str] | None = None,
    ) -> None:
        """Make calls to `step` fail, or all calls if `step` is None.

        `how` is a status code or a name in FAULTS. With a status code, `body` replaces the default
        error page, and `headers` are added. The fault stops after `times` failures. `chance` is the
        probability that a call fails. If `after` is True, the call takes effect and only its reply
        is replaced.

        Raise ValueError for an unknown step or fault.
        """
        if step not in (None, *self.STEPS):
            raise ValueError(f"{step!r} is no step. The steps are {', '.join(self.STEPS)}.")
        if isinstance(how, str) and how not in FAULTS:
            raise ValueError(f"{how!r} is no fault. Give a status, or one of {', '.join(FAULTS)}.")

        def reply(call: Call) -> Reply:
            if isinstance(how, str):
                return FAULTS[how](call)
            data = error_page(call, how).data if body is None else body
            return Reply(data, how, list((headers or {}).items()))

        self._faults.append(Fault(step, reply, times, chance, after))

    def recover(self) -> None:
        """Cancel all faults from fail(), and close the site's circuit breakers for this server."""
        self._faults.clear()
        self._close_circuit_breakers()

    @contextmanager
    def hold(self, step: str) -> Iterator[Callable[[], None]]:
        """Delay the replies to `step` until the block ends.

        Yield a function that waits for a call to reach `step`. That function raises TimeoutError if
        none arrives within 30 seconds.
        """
        arrived = threading.Semaphore(0)
        released = threading.Event()
        self._gates[step] = arrived, released

        def wait_for_call() -> None:
            if not arrived.acquire(timeout=30):
                raise TimeoutError(f"No call reached the {step} step.")

        try:
            yield wait_for_call
        finally:
            del self._gates[step]
            released.set()

    def expire_tokens(self) -> None:
        """Reject all access tokens issued so far. The site finds out at its next call."""
        self._access.clear()

    def revoke_tokens(self) -> None:
        """Reject all access tokens and refresh tokens issued so far."""
        self._access.clear()
        self._refresh.clear()

    def _route(self, call: Call) -> tuple[str, Handler]:
        raise NotImplementedError

    def _store_answer(self, path: str, student: Person | None, reply: Reply) -> None:
        if "?" in path:
            raise ValueError("Give the path alone: it is answered whatever the query.")
        self._answers[unquote(path).strip("/"), student] = reply

    def _find_answer(self, path: str, student: Person | None = None) -> Reply | None:
        """Return the student's own answer for `path`, or else the one for everyone, or None."""
        path = path.strip("/")
        return self._answers.get((path, student)) or self._answers.get((path, None))

    def _roots(self) -> list[str]:
        return [f"{self.url}/"]

    def _close_circuit_breakers(self) -> None:
        """Close the circuit breakers for this server, if the app is loaded in this process."""
        if module := sys.modules.get("schoolsoft_auth.circuit_breaker"):
            for root in self._roots():
                module.CircuitBreaker(root).close()

    def _respond(self, call: Call) -> Reply:
        with self._lock:
            call.step, handler = self._route(call)
            self.calls.append(call)
            fault = self._next_fault(call.step)
        if gate := self._gates.get(call.step):
            gate[0].release()
            gate[1].wait()
        if fault is None or fault.after:
            with self._lock:
                reply = handler(call)
        return fault.reply(call) if fault else reply

    def _next_fault(self, step: str) -> Fault | None:
        for fault in self._faults:
            if fault.step in (None, step) and fault.times != 0:
                if self._chance.random() < fault.chance:
                    fault.times = fault.times and fault.times - 1
                    return fault
        return None

    _not_found = staticmethod(functools.partial(error_page, status=404))

    def _secret(self, prefix: str = "") -> str:
        value = prefix + secrets.token_hex(16)
        self.secrets.add(value)
        return value

    def _issue_code(self, owner: Any, challenge: str) -> str:
        code = self._secret()
        self._codes[code] = owner, challenge
        return code

    def _spend_code(self, code: str, verifier: str) -> Any:
        """Invalidate an authorization code. Return its owner, or None for a wrong verifier."""
        self.secrets.update(filter(None, [verifier]))
        owner, challenge = self._codes.pop(code, (None, ""))
        digest = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest())
        return owner if 43 <= len(verifier) <= 128 and digest.decode()[:-1] == challenge else None

    def _issue_tokens(self, owner: Any, prefix: str = "") -> tuple[str, str]:
        access = self._secret(prefix)
        refresh = self._secret()
        self._access[access] = owner, time.time() + self.lifetime
        self._refresh[refresh] = owner
        return access, refresh

    def _spend_refresh_token(self, token: str) -> Any:
        self.spent_twice += token in self._spent
        if token in self._refresh:
            self._spent.add(token)
        return self._refresh.pop(token, None)

    def _token_owner(self, token: str) -> Any:
        owner, expiry = self._access.get(token, (None, 0))
        return owner if time.time() < expiry else None
