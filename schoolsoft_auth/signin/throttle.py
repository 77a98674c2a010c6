"""Rate-limit wrong passwords, so that the site cannot be used to guess SchoolSoft passwords.

A limit of N is kept as N cache keys, called slots. An attempt takes a free slot before it starts,
so parallel attempts cannot exceed the limit. A wrong password keeps its slot until the window ends,
and any other outcome frees it. Slots need only `cache.add()`, which, unlike `incr()`, is atomic in
the database cache too.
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
from ..storage.cache import ignore_cache_errors, make_key

IN_PROGRESS, FAILED = "trying", "failed"


@contextmanager
def limit_failures(request: HttpRequest | None, realm: str, username: str) -> Iterator[None]:
    """Run the block as one password attempt, and count a failure if it raises InvalidCredentials.

    Raise Throttled instead if this username or IP address has failed too often. `realm` keeps the
    counts for the same username at different schools apart.
    """
    if (limits := conf.THROTTLE) is None:
        yield
        return
    name = unicodedata.normalize("NFKC", username).casefold().strip()
    account = _slot_keys(limits.account, "account", realm, name)
    with ExitStack() as held:
        held.enter_context(_hold_slot(account, limits.window))
        if request is not None and (address := _client_address(request, limits.proxies)):
            held.enter_context(
                _hold_slot(_slot_keys(limits.address, "address", address), limits.window)
            )
        yield
    # The password was right, so clear this username's failures. The IP address keeps its failures.
    with ignore_cache_errors():
        cache.delete_many([k for k, value in cache.get_many(account).items() if value == FAILED])


def _slot_keys(count: int, kind: str, *parts: str) -> list[str]:
    prefix = make_key(kind, *parts)
    return [f"{prefix}:{number}" for number in range(count)]


@contextmanager
def _hold_slot(slots: list[str], window: int) -> Iterator[None]:
    """Claim one of the cache keys in `slots` while the block runs, and free it afterwards.

    There is one key for each wrong password that the limit allows. If the block raises
    InvalidCredentials, the key is kept for `window` seconds instead, which uses up one attempt.
    """
    slot, failed = _take_slot(slots, window), False
    try:
        yield
    except InvalidCredentials:
        failed = True
        raise
    finally:
        with ignore_cache_errors():
            if slot and failed:
                # Retry, because the database cache silently drops a write if the table is locked.
                for _ in range(5):
                    cache.set(slot, FAILED, window)
                    if cache.get(slot) == FAILED:
                        break
                    time.sleep(0.01)
            elif slot:
                cache.delete(slot)


def _take_slot(slots: list[str], window: int) -> str | None:
    """Claim and return a free cache key from `slots`, or return None if the cache is down.

    Each key counts one password attempt. If none is free, wait for an attempt in progress to end.
    Raise Throttled if every key records a failure, and Unavailable if the wait times out.
    """
    max_wait = 2 * conf.TIMEOUT + 1  # An attempt can make one call in each of the two dialects.
    deadline = time.monotonic() + max_wait
    while time.monotonic() < deadline:
        taken = {}
        with ignore_cache_errors():
            before = cache.get_many(slots)
            for slot in slots:
                if slot not in before and cache.add(slot, IN_PROGRESS, max_wait * 2):
                    return slot
            taken = cache.get_many(slots) or before
        # If no key could be added and yet none exists, the cache is down, even if it raised no
        # error.
        if not taken:
            return None
        if list(taken.values()).count(FAILED) == len(slots):
            error = Throttled("Too many failed sign-ins.")
            error.retry_after = window
            raise error
        time.sleep(0.05)
    raise Unavailable("Earlier attempts are still waiting for SchoolSoft.")


def _client_address(request: HttpRequest, proxies: int) -> str:
    """Return the client's IP address, trusting only the last `proxies` X-Forwarded-For entries."""
    peer: str = request.META.get("REMOTE_ADDR") or ""
    hops = [*request.headers.get("X-Forwarded-For", "").split(","), peer]
    text = (hops[-1 - proxies].strip() if proxies < len(hops) else "") or peer
    if text.startswith("[") or text.count(":") == 1:  # Some proxies append a port number.
        text = text.rpartition("]" if text.startswith("[") else ":")[0].removeprefix("[")
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return peer
    if isinstance(address, ipaddress.IPv6Address):
        # Count a whole /64 network as one address, because a single household usually has one.
        return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))
    return str(address)
