"""A circuit breaker, which stops calls to a server that hangs or that limits the site's calls.

The breaker opens after three time-outs in a row, unless all three were for the same caller. It also
opens after three different users in a row have got a 429. While it is open, calls raise Unavailable
at once. After 30 seconds, or the wait that the 429 asked for, it lets one call through, the "trial
call", to test the server. It closes as soon as a call gets any other reply, even an error, because
a quick error does not block a worker. After a 429, only a trial call can close it.

The state is spread over several cache keys, because add() is the only operation that is atomic in
every cache backend.
"""

import logging
import math
import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from .conf import conf
from .exceptions import OverrideFailed, RateLimited, SchoolSoftError, TimedOut, Unavailable
from .storage import cache
from .storage.cache import make_key

logger = logging.getLogger("schoolsoft_auth")

# An open breaker lets one call through after this many seconds, to test the server.
TRIAL_INTERVAL = 30
# The cache forgets a breaker's state after this many seconds without an HTTP request.
STATE_LIFETIME = 86400
# The breaker remembers this many of the users who have got a 429.
MAX_LIMITED_USERS = 20
# The reasons for which a breaker can be open.
HANGS = 1
RATE_LIMITED = 2


@dataclass
class GuardedCall:
    """The object that CircuitBreaker.guard() yields to the code that calls the server.

    That code sets `was_made` to False if it made no HTTP request after all. The breaker then counts
    neither a success nor a failure.
    """

    was_made: bool = True


def open_circuits(root_urls: Iterable[str]) -> dict[str, int]:
    """Return the reason for each URL whose circuit breaker is open."""
    by_key = {CircuitBreaker(url).open_key: url for url in root_urls}
    state = cache.without_database().get_many(by_key)
    return {by_key[key]: reason for key, reason in state.items()}


def refusing_circuits(root_urls: Iterable[str]) -> dict[str, int]:
    """Return the reason for each URL whose breaker is open, and allows no trial call yet."""
    breakers = [CircuitBreaker(url) for url in root_urls]
    keys = [key for breaker in breakers for key in (breaker.open_key, breaker.next_trial_key)]
    state = cache.without_database().get_many(keys)
    return {
        breaker.root_url: state[breaker.open_key]
        for breaker in breakers
        if breaker.open_key in state and breaker.next_trial_key in state
    }


class CircuitBreaker:
    """The circuit breaker for all the calls under one root URL."""

    def __init__(self, root_url: str) -> None:
        self.root_url = root_url
        prefix = make_key("outage", root_url)
        # These two keys record which caller had the first and the second time-out.
        self.timeout_keys = [f"{prefix}:first", f"{prefix}:second"]
        # These two record the first and the second user who got a 429.
        self.rate_limit_keys = [f"{prefix}:first-429", f"{prefix}:second-429"]
        # This key exists while the breaker is open, and holds the reason.
        self.open_key = f"{prefix}:begun"
        # This key holds the time when the open breaker next lets a call through, and expires then.
        self.next_trial_key = f"{prefix}:pause"
        # This key lists the users whose 429s have begun or extended the wait.
        self.limited_key = f"{prefix}:limited"
        self.keys = [*self.timeout_keys, *self.rate_limit_keys]
        self.keys += [self.open_key, self.next_trial_key, self.limited_key]

    def check(self) -> int | None:
        """Raise Unavailable if the circuit breaker is blocking calls to the server.

        Otherwise return None if calls are flowing normally. If the breaker is open, but it is time
        to test the server with one trial call, return the reason for which it opened.
        """
        state = self._cache.get_many([self.open_key, self.next_trial_key])
        reason: int | None = state.get(self.open_key)
        if reason and self.next_trial_key in state:
            raise self._not_tried(reason, state[self.next_trial_key] - time.time())
        return reason

    @contextmanager
    def guard(
        self, user_id: object = None, timeout: float | None = None, *, username: str = ""
    ) -> Iterator[GuardedCall]:
        """Run the block, which makes one HTTP call, and record a time-out or a 429.

        While the breaker is open, this raises Unavailable without running the block, except for an
        occasional trial call that tests the server.

        Pass the `user_id` of a signed-in user, or the `username` that was typed at a sign-in. One
        caller's failures then cannot block everyone's calls.
        """
        timeout = timeout or conf.TIMEOUT
        open_for = self.check()
        # While one call tests the server, all others are refused. Limit how long that lasts, in
        # case this call has a very long timeout.
        trial_seconds = min(timeout, max(conf.TIMEOUT, TRIAL_INTERVAL))
        if open_for and not self._claim_trial(trial_seconds):
            raise self._not_tried(open_for, trial_seconds)
        call = GuardedCall()
        is_conclusive = False
        try:
            yield call
            is_conclusive = call.was_made
            if is_conclusive:
                self.close(unless_limited=open_for != RATE_LIMITED)
        except TimedOut:
            is_conclusive = call.was_made and timeout >= conf.TIMEOUT
            if is_conclusive:
                self._record_timeout(user_id or username or secrets.token_hex(), open_for)
            raise
        except RateLimited as error:
            # Anyone can provoke a 429 at the login form, so only signed-in users count.
            if call.was_made and user_id is not None:
                is_conclusive = self._record_rate_limit(user_id, open_for, error.retry_after)
            raise
        except SchoolSoftError as error:
            is_conclusive = call.was_made and not isinstance(error, OverrideFailed)
            if is_conclusive:
                self.close(unless_limited=open_for != RATE_LIMITED)
            raise
        finally:
            if open_for and not is_conclusive:
                # This trial says nothing about the server, so allow another one at once.
                self._cache.delete(self.next_trial_key)

    def close(self, *, unless_limited: bool = False) -> None:
        """Close the breaker, so that calls go through, and forget earlier failures.

        Pass `unless_limited` for a call that began before any 429s had opened the breaker. Its
        reply does not show that the limit has ended.
        """
        state = self._cache.get_many(self.keys)
        if state and not (unless_limited and state.get(self.open_key) == RATE_LIMITED):
            if self._cache.delete(self.open_key):
                what = "limits calls" if state.get(self.open_key) == RATE_LIMITED else "hangs"
                logger.warning("%s no longer %s; calls go through again.", self.root_url, what)
            self._cache.delete_many(self.keys)

    @property
    def _cache(self) -> cache.Cache:
        return cache.without_database()

    def _claim_trial(self, seconds: float) -> bool:
        """Return whether this worker gets the one call that the open breaker lets through.

        If it does, other workers' calls are refused for `seconds`.
        """
        key = self.next_trial_key
        # If add() fails and yet the key does not exist, the cache is down. Let the call through.
        is_claimed = self._cache.add(key, time.time() + seconds, math.ceil(seconds) + 1)
        return is_claimed or self._cache.get(key) is None

    def _record_timeout(self, caller: object, open_for: int | None) -> None:
        """Count a time-out, and open the breaker at the third, unless all were for one caller.

        If the breaker is already open, this call was testing the server, so it stays open.
        """
        if not open_for:
            if self._cache.get(self.open_key) == RATE_LIMITED:
                return  # This call began before the 429s, and must not shorten their wait.
            person = make_key("person", caller)
            if any(self._cache.add(key, person, STATE_LIFETIME) for key in self.timeout_keys):
                return
            if set(self._cache.get_many(self.timeout_keys).values()) <= {person}:
                return
        if self._open(HANGS, TRIAL_INTERVAL):
            logger.warning("%s hangs; calls there fail at once until it answers.", self.root_url)

    def _record_rate_limit(self, user_id: object, open_for: int | None, seconds: int) -> bool:
        """Count a 429, and open the breaker for `seconds` at the third different user's.

        A trial call's 429 opens it again at once, unless the same user's has done so before. The
        limit may then be only theirs. Return whether the breaker was opened.
        """
        person = make_key("person", user_id)
        if open_for == HANGS:
            self.close()  # A 429 is a reply, so the server no longer hangs.
        limited = self._cache.get(self.limited_key) or []
        if open_for != RATE_LIMITED or person in limited:
            self._cache.delete_many(self.timeout_keys)
            for key in self.rate_limit_keys:
                if self._cache.add(key, person, STATE_LIFETIME):
                    return False
                if self._cache.get(key) in (person, None):
                    return False
        self._cache.delete_many(self.rate_limit_keys)
        self._cache.set(self.limited_key, [person, *limited][:MAX_LIMITED_USERS], STATE_LIFETIME)
        if self._open(RATE_LIMITED, seconds):
            logger.warning("%s limits calls; they fail at once for %d s.", self.root_url, seconds)
        return True

    def _open(self, reason: int, seconds: int) -> bool:
        """Refuse calls for `seconds`. Return False if it was already open for the same reason."""
        # Set `next_trial_key` before `open_key`, or the open breaker could let another worker's
        # call through at once.
        self._cache.set(self.next_trial_key, time.time() + seconds, seconds)
        if self._cache.get(self.open_key) not in (None, reason):
            self._cache.set(self.open_key, reason, STATE_LIFETIME)
            return True
        return bool(self._cache.add(self.open_key, reason, STATE_LIFETIME))

    def _not_tried(self, reason: int, retry_after: float) -> Unavailable:
        error: Unavailable
        if reason == RATE_LIMITED:
            error = RateLimited(f"Not tried: the last calls to {self.root_url} got a 429.")
        else:
            error = Unavailable(f"Not tried: the last calls to {self.root_url} timed out.")
        error.retry_after = max(1, math.ceil(retry_after))
        error.log_level = logging.DEBUG  # A warning was logged when the breaker opened.
        return error
