"""Rate-limit wrong passwords, so that the site cannot be used to guess SchoolSoft passwords.

A limit of N is kept as N cache keys, called slots. An attempt takes a free slot before it starts,
so parallel attempts cannot exceed the limit. A wrong password keeps its slot until the window ends,
and any other outcome frees it. Slots need only `cache.add()`, which, unlike `incr()`, is atomic in
the database cache too. While the cache does not work, each process counts in its own memory.
"""

import ipaddress
import time
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from django.http import HttpRequest

from ..conf import conf
from ..exceptions import InvalidCredentials, Throttled, Unavailable
from ..storage import cache

IN_PROGRESS = "trying"
FAILED = "failed"


@contextmanager
def limit_failures(request: HttpRequest | None, realm: str, username: str) -> Iterator[None]:
    """Run the block as one password attempt, and count a failure if it raises InvalidCredentials.

    Raise Throttled instead if this username or IP address has failed too often. `realm` keeps the
    counts for the same username at different schools apart.
    """
    limits = conf.THROTTLE
    if limits is None:
        yield
        return
    name = unicodedata.normalize("NFKC", username).casefold().strip()
    account = _slot_keys(limits.account, "account", realm, name)
    with ExitStack() as held:
        held.enter_context(_hold_slot(account, limits.window))
        if request is not None:
            if address := _client_address(request, limits.proxies):
                slots = _slot_keys(limits.address, "address", address)
                held.enter_context(_hold_slot(slots, limits.window))
        yield
    # The password was right, so clear this username's failures. The IP address keeps its failures.
    for store in (cache.shared(), cache.local):
        if failures := [key for key, value in store.get_many(account).items() if value == FAILED]:
            store.delete_many(failures)


def _slot_keys(count: int, kind: str, *parts: str) -> list[str]:
    prefix = cache.make_key(kind, *parts)
    return [f"{prefix}:{number}" for number in range(count)]


@contextmanager
def _hold_slot(slots: list[str], window: int) -> Iterator[None]:
    """Count the block as one password attempt, by claiming one of the cache keys in `slots`.

    There are as many keys as there are wrong passwords allowed. The key is freed after the block.
    If the password was wrong (InvalidCredentials), the key stays taken for `window` seconds.
    """
    store: cache.Cache = cache.shared()
    slot = _take_slot(store, slots, window)
    if slot is None:
        store = cache.local
        slot = _take_slot(store, slots, window)
    failed = False
    try:
        yield
    except InvalidCredentials:
        failed = True
        raise
    finally:
        if slot and failed:
            _keep_slot(store, slot, window)
        elif slot:
            store.delete(slot)


def _keep_slot(store: cache.Cache, slot: str, window: int) -> None:
    """Record a wrong password in the cache key `slot`."""
    # Retry, because the database cache silently drops a write if its table is locked.
    for _ in range(5):
        store.set(slot, FAILED, window)
        if store.get(slot) == FAILED:
            return
        time.sleep(0.01)


def _take_slot(store: cache.Cache, slots: list[str], window: int) -> str | None:
    """Claim and return a free cache key from `slots`, or return None if the cache is down.

    A key is taken either by a password attempt that is in progress, or by one that failed. If
    failures hold all the keys, raise Throttled. If no key is free but an attempt is still in
    progress, wait for it to end, and raise Unavailable if that takes too long.
    """
    # Allow for two calls, because a sign-in may try both of SchoolSoft's request formats.
    max_wait = 2 * conf.TIMEOUT + 1
    deadline = time.monotonic() + max_wait
    misses = 0
    while time.monotonic() < deadline:
        taken = store.get_many(slots)
        if cache.shared().failed_within(window):
            # Include the wrong passwords that this process counted in memory while the cache was
            # down.
            taken |= {key: v for key, v in cache.local.get_many(slots).items() if v == FAILED}
        if slot := next((slot for slot in slots if slot not in taken), None):
            if store.add(slot, IN_PROGRESS, max_wait * 2):
                return slot
            # add() failed, usually because another attempt took the key first. But if the key is
            # still empty after three failures in a row, the cache must be down, even though it
            # raises no errors.
            is_empty = store.get(slot) is None
            misses = misses + 1 if is_empty else 0
            if misses == 3:
                return None
            time.sleep(0.002)
            continue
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
    hop = hops[-1 - proxies].strip() if proxies < len(hops) else ""
    text = hop or peer
    if text.startswith("[") or text.count(":") == 1:  # Some proxies append a port number.
        separator = "]" if text.startswith("[") else ":"
        text = text.rpartition(separator)[0].removeprefix("[")
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return peer
    if isinstance(address, ipaddress.IPv6Address):
        # Count a whole /64 network as one address, because a single household usually has one.
        return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))
    return str(address)
