"""The app's only way to Django's cache. The app must keep working when the cache fails or hangs."""

import functools
import logging
import math
import os
import time
from collections.abc import Collection
from contextlib import suppress
from importlib import import_module
from typing import Any

from django.conf import settings
from django.core.cache import caches
from django.core.cache.backends.base import BaseCache
from django.core.cache.backends.db import DatabaseCache
from django.core.cache.backends.dummy import DummyCache
from django.core.cache.backends.locmem import LocMemCache
from django.core.signals import setting_changed
from django.dispatch import receiver
from django.utils.crypto import salted_hmac
from django.utils.module_loading import import_string

logger = logging.getLogger("schoolsoft_auth")

# After the cache has hung, this process does not use it for this many seconds.
SKIP_SECONDS = 30
# The cache is assumed to hang if an operation takes this many seconds and then raises an error.
SLOW_ERROR = 0.05
# Some cache backends return nothing after a time-out, instead of raising an error. So the cache is
# also assumed to hang if it takes more than this many seconds to return an empty result.
SLOW_MISS = 0.9

# This process's own cache, for use while the shared one does not work. It is large, so that wrong
# passwords for many usernames cannot push the throttle's counts out of it.
local = LocMemCache(__name__, {"OPTIONS": {"MAX_ENTRIES": 100_000}})


def make_key(kind: str, *parts: object) -> str:
    """Return a cache key for `parts`, hashed so that it is valid anywhere and reveals no names."""
    digest = salted_hmac("schoolsoft_auth.cache", repr(parts), algorithm="sha256").hexdigest()
    return f"schoolsoft_auth:{kind}:{digest[:32]}"


class SharedCache:
    """Django's default cache, wrapped so that it is safe in threads and never raises.

    An operation that fails is repeated on this process's own cache, `local`. Every write is copied
    there too, so that what this process has stored is still known when the default cache goes down.
    """

    def __init__(self) -> None:
        # Each operation borrows an idle cache backend from this list. `django.core.cache.cache` is
        # not safe here, because an async view's threads would all share one backend, and therefore
        # one Memcached socket.
        self._idle: list[BaseCache] = []
        self._skip_until = 0.0
        self._failed_at = -math.inf
        # The class name of the exception that the last failed operation raised.
        self.last_error = ""

    @property
    def is_skipped(self) -> bool:
        """Whether the cache has hung recently, so that operations now use only `local`."""
        return time.monotonic() < self._skip_until

    def failed_within(self, seconds: float) -> bool:
        """Return whether the cache failed in the last `seconds`, or is skipped because it hung."""
        return self.is_skipped or time.monotonic() - self._failed_at < seconds

    def get(self, key: str) -> Any:
        """Return the key's value, or None."""
        return self._call("get", key)

    def get_many(self, keys: Collection[str]) -> dict[str, Any]:
        """Return a dict with the values of those keys that exist."""
        return self._call("get_many", keys) or {}

    def add(self, key: str, value: object, timeout: float) -> bool:
        """Set the key for `timeout` seconds unless it exists. Return whether it was set."""
        was_added = bool(self._call("add", key, value, timeout))
        if was_added:
            local.set(key, value, timeout)
        return was_added

    def set(self, key: str, value: object, timeout: float) -> None:
        """Set the key for `timeout` seconds."""
        self._call("set", key, value, timeout)
        local.set(key, value, timeout)

    def delete(self, key: str) -> bool:
        """Delete the key, and return whether it existed."""
        existed = bool(self._call("delete", key))
        local.delete(key)
        return existed

    def delete_many(self, keys: Collection[str]) -> None:
        """Delete the keys."""
        self._call("delete_many", keys)
        local.delete_many(keys)

    def _call(self, method: str, *arguments: object) -> Any:
        """Return the result of `method` on the default cache, or on `local` if that fails."""
        if self.is_skipped:
            return getattr(local, method)(*arguments)
        is_trial = bool(self._skip_until)
        if is_trial:
            # This operation tests whether the cache still hangs. Make other threads go on skipping
            # the cache until it is done.
            self._skip_until = time.monotonic() + SKIP_SECONDS
        started = math.inf
        result = None
        error = ""
        try:
            backend = self._borrow()
            started = time.monotonic()
            result = self._call_backend(backend, method, *arguments)
        except Exception as exception:  # Cache backends share no exception class.
            self.last_error = error = type(exception).__name__
        seconds = time.monotonic() - started
        if error:
            has_hung = seconds > SLOW_ERROR
        else:
            # A slow, empty result may be a time-out that the backend has hidden. That does not
            # apply to set() and delete_many(), which always return None.
            has_hung = seconds > SLOW_MISS and not result and method not in ("set", "delete_many")
        if has_hung:
            self._skip_until = time.monotonic() + SKIP_SECONDS
            why = error or "no error"
            logger.warning("The cache hangs (%s); skipping it for %d seconds.", why, SKIP_SECONDS)
        elif is_trial:
            self._skip_until = 0
        if error and not self.failed_within(SKIP_SECONDS):
            logger.warning("The cache failed (%s); carrying on without it.", error)
        if error or has_hung:
            self._failed_at = time.monotonic()
            return getattr(local, method)(*arguments)
        return result

    def _call_backend(self, backend: BaseCache, method: str, *arguments: object) -> Any:
        """Call `method` on a borrowed backend, give the backend back, and return the result.

        Any exception from the backend is raised again.
        """
        try:
            result = getattr(backend, method)(*arguments)
        except Exception as exception:
            # The cache server may have restarted, so close the connections of the backends not in
            # use.
            others, self._idle = self._idle, []
            while others:
                other = others.pop()
                other.close()
                self._idle.append(other)
            # Reuse this backend only if the error was a socket error, because a Memcached backend
            # counts those to decide when to switch servers. Once it has no server left, it raises a
            # different error for a whole minute. Discarding it then lets a new backend try again at
            # once.
            if isinstance(exception, OSError):
                self._idle.append(backend)
            raise
        self._idle.append(backend)
        return result

    def _borrow(self) -> BaseCache:
        """Return an idle cache backend, or a new one."""
        with suppress(IndexError):
            return self._idle.pop()
        config: Any = dict(settings.CACHES["default"])
        backend_class: type[BaseCache] = import_string(config.pop("BACKEND"))
        if any("redis" in cls.__module__ for cls in backend_class.__mro__):
            # Redis backends import their client during the first operation, which is timed. On a
            # busy machine, the import is slow enough to be mistaken for a cache that hangs.
            with suppress(ImportError):
                import_module("redis")
        return backend_class(config.pop("LOCATION", ""), config)  # type: ignore[call-arg]


Cache = SharedCache | LocMemCache


def shared() -> SharedCache:
    """Return the site's default cache."""
    return _shared_cache(os.getpid())


def without_database() -> Cache:
    """Return the site's default cache, or `local` if the default is a database or dummy cache.

    A rollback would undo a database cache's writes, and threads that only make HTTP calls would
    have to open database connections for it.
    """
    is_unsuitable = isinstance(caches["default"], DatabaseCache | DummyCache)
    return local if is_unsuitable else shared()


@functools.cache
def _shared_cache(pid: int) -> SharedCache:
    """Return the instance for this process id, so that a forked worker opens its own sockets."""
    return SharedCache()


@receiver(setting_changed)
def _reset(setting: str, **kwargs: object) -> None:
    if setting == "CACHES":
        _shared_cache.cache_clear()
        local.clear()
