"""A circuit breaker, which keeps a server that hangs from tying up all the site's workers.

The breaker opens after three time-outs in a row, unless all three were for the same caller. While
it is open, calls raise Unavailable at once. Every 30 seconds it lets one call through, the "trial
call", to test the server. It closes as soon as a call gets any reply, even an error, because a
quick error does not block a worker.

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
from .exceptions import SchoolSoftError, TimedOut, Unavailable
from .storage import cache
from .storage.cache import make_key

logger = logging.getLogger("schoolsoft_auth")

# An open breaker lets one call through after this many seconds, to test the server.
TRIAL_INTERVAL = 30
# The cache forgets a breaker's state after this many seconds without an HTTP request.
STATE_LIFETIME = 86400


@dataclass
class GuardedCall:
    """The object that CircuitBreaker.guard() yields to the code that calls the server.

    That code sets `was_made` to False if it made no HTTP request after all. The breaker then counts
    neither a success nor a time-out.
    """

    was_made: bool = True


def open_circuits(root_urls: Iterable[str]) -> list[str]:
    """Return the URLs in `root_urls` whose circuit breaker is open."""
    by_key = {CircuitBreaker(url).open_key: url for url in root_urls}
    return [by_key[key] for key in cache.without_database().get_many(by_key)]


class CircuitBreaker:
    """The circuit breaker for all the calls under one root URL."""

    def __init__(self, root_url: str) -> None:
        self.root_url, prefix = root_url, make_key("outage", root_url)
        # These two keys record which person had the first and the second time-out.
        self.timeout_keys = [f"{prefix}:first", f"{prefix}:second"]
        # This key exists while the breaker is open.
        self.open_key = f"{prefix}:begun"
        # This key holds the time when the open breaker next lets a call through, and expires then.
        self.next_trial_key = f"{prefix}:pause"
        self.keys = [*self.timeout_keys, self.open_key, self.next_trial_key]

    def check(self) -> bool:
        """Raise Unavailable if the circuit breaker is blocking calls to the server.

        Otherwise return False if calls are flowing normally. Return True if the server has been
        timing out, but it is time to test it with one trial call.
        """
        state = self._cache.get_many(self.keys)
        if self.open_key in state and self.next_trial_key in state:
            raise self._not_tried(state[self.next_trial_key] - time.time())
        return self.open_key in state

    @contextmanager
    def guard(self, person: object = None, timeout: float | None = None) -> Iterator[GuardedCall]:
        """Run the block, which makes one HTTP call, and record whether the call timed out.

        After repeated time-outs the circuit breaker opens. This method then raises Unavailable
        without running the block, except for an occasional trial call that tests the server.

        `person` identifies the caller, so that one caller's time-outs cannot block everyone's
        calls. It is a user's primary key, or the username that was typed at a sign-in.
        """
        timeout = timeout or conf.TIMEOUT
        is_trial = self.check()
        # While one call tests the server, all others are refused. Limit how long that lasts, in
        # case this call has a very long timeout.
        trial_seconds = min(timeout, max(conf.TIMEOUT, TRIAL_INTERVAL))
        if is_trial and not self._claim_trial(trial_seconds):
            raise self._not_tried(trial_seconds)
        call, timed_out, was_answered = GuardedCall(), False, False
        try:
            yield call
            was_answered = True
        except SchoolSoftError as error:
            timed_out = isinstance(error, TimedOut)
            was_answered = not timed_out
            raise
        finally:
            if call.was_made and was_answered:
                self.close()
            elif call.was_made and timed_out and timeout >= conf.TIMEOUT:
                self._record_timeout(make_key("person", person or secrets.token_hex()), is_trial)
            elif is_trial:
                # This trial says nothing about the server, because no call was made or its timeout
                # was too short. Allow another trial call at once.
                self._cache.delete(self.next_trial_key)

    def close(self) -> None:
        """Close the breaker, so that calls go through, and forget earlier time-outs."""
        if self._cache.get_many(self.keys):
            if self._cache.delete(self.open_key):
                logger.warning("%s no longer hangs; calls go through again.", self.root_url)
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

    def _record_timeout(self, person: str, is_trial: bool) -> None:
        """Count a time-out. At the third in a row, open the circuit breaker to block further calls.

        Do not open it if all three were for the same caller. If `is_trial` is True, the breaker is
        already open and this call was testing the server, so it stays open.
        """
        if not is_trial:
            if any(self._cache.add(key, person, STATE_LIFETIME) for key in self.timeout_keys):
                return
            if set(self._cache.get_many(self.timeout_keys).values()) <= {person}:
                return
        # Set `next_trial_key` before `open_key`, or the open breaker could let another worker's
        # call through at once.
        self._cache.set(self.next_trial_key, time.time() + TRIAL_INTERVAL, TRIAL_INTERVAL)
        if self._cache.add(self.open_key, 1, STATE_LIFETIME):
            logger.warning("%s hangs; calls there fail at once until it answers.", self.root_url)

    def _not_tried(self, retry_after: float) -> Unavailable:
        error = Unavailable(f"Not tried: the last calls to {self.root_url} timed out.")
        error.retry_after = max(1, math.ceil(retry_after))
        error.log_level = logging.DEBUG  # A warning was logged when the breaker opened.
        return error
