"""Limit failed sign-ins, so that the site is no way to guess passwords or lock pupils out.

An attempt takes one of a fixed number of slots before it is made, so parallel attempts cannot
overshoot. A failure keeps its slot for the window; any other outcome frees it. Slots need only
`cache.add()`, which is atomic in the database cache too, where `incr()` is not.
"""

import ipaddress
import time
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from django.core.cache import cache
from django.http import HttpRequest

from ..conf import conf
from ..exceptions import InvalidCredentials, Throttled, Unavailable
from ..storage import caching

TRYING, FAILED = "trying", "failed"


@contextmanager
def attempt(request: HttpRequest | None, realm: str, username: str) -> Iterator[None]:
    """Raise Throttled, or count the block as a failure if it raises InvalidCredentials."""
    if (limits := conf.THROTTLE) is None:
        yield
        return
    name = unicodedata.normalize("NFKC", username).casefold().strip()
    account = _slots(limits.account, "account", realm, name)
    with ExitStack() as held:
        held.enter_context(_slot(account, limits.window))
        if request is not None and (address := _address(request, limits.proxies)):
            held.enter_context(_slot(_slots(limits.address, "address", address), limits.window))
        yield
    with caching.optional():  # The right password forgives the account, but not the address.
        cache.delete_many([k for k, value in cache.get_many(account).items() if value == FAILED])


def _slots(count: int, kind: str, *parts: str) -> list[str]:
    prefix = caching.key(kind, *parts)
    return [f"{prefix}:{number}" for number in range(count)]


@contextmanager
def _slot(slots: list[str], window: int) -> Iterator[None]:
    slot, failed = _take(slots, window), False
    try:
        yield
    except InvalidCredentials:
        failed = True
        raise
    finally:
        with caching.optional():
            if slot and failed:
                for _ in range(5):  # The database cache drops a write that meets a lock.
                    cache.set(slot, FAILED, window)
                    if cache.get(slot) == FAILED:
                        break
                    time.sleep(0.01)
            elif slot:
                cache.delete(slot)


def _take(slots: list[str], window: int) -> str | None:
    """Return a slot, waiting for attempts that are under way. Return None if the cache is down."""
    patience = 2 * conf.TIMEOUT + 1  # A password step in each dialect.
    give_up = time.monotonic() + patience
    while time.monotonic() < give_up:
        taken = {}
        with caching.optional():
            before = cache.get_many(slots)
            for slot in slots:
                if slot not in before and cache.add(slot, TRYING, patience * 2):
                    return slot
            taken = cache.get_many(slots) or before
        if not taken:  # Some backends swallow their errors, and then neither add nor find.
            return None
        if list(taken.values()).count(FAILED) == len(slots):
            error = Throttled("Too many failed sign-ins.")
            error.retry_after = window
            raise error
        time.sleep(0.05)
    raise Unavailable("Earlier attempts are still waiting for SchoolSoft.")


def _address(request: HttpRequest, proxies: int) -> str:
    """Return the caller's address. Only the hops that our own proxies added can be believed."""
    peer: str = request.META.get("REMOTE_ADDR") or ""
    hops = [*request.headers.get("X-Forwarded-For", "").split(","), peer]
    text = (hops[-1 - proxies].strip() if proxies < len(hops) else "") or peer
    if text.startswith("[") or text.count(":") == 1:  # Some proxies add the port.
        text = text.rpartition("]" if text.startswith("[") else ":")[0].removeprefix("[")
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return peer
    if isinstance(address, ipaddress.IPv6Address):
        # One household has a whole /64.
        return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))
    return str(address)
