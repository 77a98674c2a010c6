"""Stop calling a tenant that hangs, so that it cannot take the site's workers with it.

Three time-outs in a row, not all for one person, begin an outage. Calls then fail at once, except
for one trial after each pause. Whatever is not a time-out ends it: a quick error costs no worker.

Only `cache.add()` is atomic everywhere, so each fact has a key of its own.
"""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from django.core.cache import caches
from django.core.cache.backends.base import BaseCache
from django.core.cache.backends.db import DatabaseCache
from django.core.cache.backends.dummy import DummyCache
from django.core.cache.backends.locmem import LocMemCache

from ..conf import conf
from ..exceptions import SchoolSoftError, TimedOut, Unavailable
from ..grants import nonce
from ..storage import caching

logger = logging.getLogger("schoolsoft_auth")

# Seconds between trials, and for which time-outs and outages are remembered with no new word.
PAUSE, MEMORY = 30, 86400
_in_this_process = LocMemCache(__name__, {})


def _cache() -> BaseCache:
    # A rollback would undo a write to the database cache, and pool threads would connect to it.
    shared = caches["default"]
    return _in_this_process if isinstance(shared, DatabaseCache | DummyCache) else shared


def hanging(roots: Iterable[str]) -> list[str]:
    """Return those of the addresses where calls are failing fast."""
    by_key = {Outage(root).begun: root for root in roots}
    with caching.optional():
        return [by_key[key] for key in _cache().get_many(by_key)]
    return []


class Outage:
    """The state of the tenant, or provider, whose address is `root`."""

    def __init__(self, root: str) -> None:
        self.root, key = root, caching.key("outage", root)
        # Whose the first two time-outs were; that it has begun; when the next trial may be.
        self.keys = self.first, self.second, self.begun, self.pause = [
            f"{key}:{name}" for name in ("first", "second", "begun", "pause")
        ]

    def check(self) -> bool:
        """Raise Unavailable during a pause. Otherwise return whether a trial is due."""
        state = self._read()
        if self.begun in state and self.pause in state:
            raise self._failing_fast(state[self.pause] - time.time())
        return self.begun in state

    @contextmanager
    def watch(self, person: object = None, timeout: float | None = None) -> Iterator[None]:
        """Let the block make its call, or raise Unavailable, and learn from how it ends."""
        timeout = timeout or conf.TIMEOUT
        is_trial = self.check()
        turn = min(timeout, max(conf.TIMEOUT, PAUSE))  # A patient caller must not keep it closed.
        if is_trial and not self._claim_trial(turn):
            raise self._failing_fast(turn)
        try:
            yield
        except TimedOut:
            with caching.optional():
                if timeout >= conf.TIMEOUT:
                    self._count(caching.key("person", person or nonce()), is_trial)
                elif is_trial:  # A caller's own impatience says nothing, so let another try.
                    _cache().delete(self.pause)
            raise
        except SchoolSoftError:
            self.end()
            raise
        self.end()

    def end(self) -> None:
        if self._read():
            with caching.optional():
                if _cache().delete(self.begun):
                    logger.warning("%s no longer hangs; calls go through again.", self.root)
                _cache().delete_many(self.keys)

    def _read(self) -> dict[str, float]:
        with caching.optional():
            return _cache().get_many(self.keys)
        return {}

    def _claim_trial(self, timeout: float) -> bool:
        with caching.optional():
            return _cache().add(self.pause, time.time() + timeout, math.ceil(timeout) + 1)
        return True

    def _count(self, person: str, is_trial: bool) -> None:
        if not is_trial:
            slots = [self.first, self.second]
            if any(_cache().add(slot, person, MEMORY) for slot in slots):
                return
            if set(_cache().get_many(slots).values()) <= {person}:
                return
        # The pause first, or another worker would take the gap for its turn to try.
        _cache().set(self.pause, time.time() + PAUSE, PAUSE)
        if _cache().add(self.begun, 1, MEMORY):
            logger.warning("%s hangs; calls there fail at once until it answers.", self.root)

    def _failing_fast(self, seconds: float) -> Unavailable:
        error = Unavailable("Not tried: the last calls there timed out.")
        error.retry_after = max(1, math.ceil(seconds))
        return error
