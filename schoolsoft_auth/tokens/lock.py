"""The lock that lets only one worker at a time renew a grant, across threads, processes and hosts.

A refresh token works only once, so two workers must never send the same one. The lock is an expiry
time, `lease_until`, in the grant's row. A worker takes it with a compare-and-swap UPDATE, makes its
HTTP call with no database transaction open, and releases it in the UPDATE that stores the result.
Other workers poll the row. If the holder is killed, the lock simply expires.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, Self

from django.db import OperationalError, transaction
from django.db.models import Q
from django.utils import timezone
from django.utils.crypto import salted_hmac

from .. import exceptions
from ..circuit_breaker import CircuitBreaker
from ..conf import conf
from ..exceptions import SchoolSoftError, TokenRejected, Unavailable
from ..grants import Changes, G
from ..logs import cause_of, log_failure
from ..storage import transactions
from ..storage.connections import in_transaction

logger = logging.getLogger("schoolsoft_auth")

# The lock outlasts the HTTP call's timeout by this many seconds, to allow for storing the result.
GRACE = 5
# This salt must not change, because workers running different versions compare the hashes.
KEY_SALT = "schoolsoft_auth.tokens.lease"


class RefreshLock(Generic[G]):
    """One worker's attempt to lock a grant's row in order to renew its tokens or cookies."""

    def __init__(self, stale: G, key: str, get_version: Callable[[G], str]) -> None:
        self.stale = stale
        self.get_version = get_version
        # Hash the key, because it can be a child's id, which must not be stored in plain text.
        self.key_hash = salted_hmac(KEY_SALT, key, algorithm="sha256").hexdigest()[:32]
        self.grant = self._read()
        self.is_held = False
        # The code that holds the lock sets this to True if it makes an HTTP request. The circuit
        # breaker counts a success only if it is True.
        self.server_was_called = False

    @classmethod
    @contextmanager
    def acquire(
        cls, stale: G, key: str, get_version: Callable[[G], str], deadline: float | None = None
    ) -> Iterator[Self]:
        """Lock the grant in order to renew its credentials, and yield a RefreshLock.

        The caller should renew them only if the lock's `is_held` is True. It is False if another
        worker has renewed them meanwhile, or if the tokens are erased or cannot be decrypted.

        `stale` is the caller's copy of the grant. `key` names the credentials: the tokens, or one
        set of cookies. `get_version(grant)` returns a value that changes at each renewal. Comparing
        it for `stale` and for the stored row shows whether another worker has renewed them. It can
        return "" to ask for a renewal in any case. `deadline` is the time.monotonic() at which to
        stop waiting for the lock, if the caller has little time.

        Raise Unavailable if the circuit breaker is open or the lock cannot be taken. If another
        worker's renewal fails while this one waits, raise the same class of exception.
        """
        # Enter the circuit breaker before taking the lock, because the breaker uses the cache. If
        # the cache hung while the lock was held, the lock could expire. Another worker would then
        # send the same refresh token.
        guard = CircuitBreaker(stale.server.root_url).guard(stale.user_id)
        with guard as call, transactions.outside_transaction(stale.row):
            call.was_made = False
            # If the view has rolled back an earlier refresh, the row holds a spent token again.
            transactions.repeat_writes(stale)
            lock = cls(stale, key, get_version)
            lock._wait(deadline)
            try:
                yield lock
            except BaseException as error:
                if lock.is_held:
                    lock.store_error(error)
                raise
            finally:
                call.was_made = lock.server_was_called

    def store(self, changes: Changes) -> bool:
        """Save `changes` and release the lock.

        Return False, saving nothing, if a sign-in or a disconnect has changed the row meanwhile.
        """
        return self._release({"last_error": "", "last_error_at": None, **changes})

    def store_error(self, error: BaseException, changes: Changes | None = None) -> bool:
        """Log `error`, save it with `changes` and unlock. Return whether the row was saved."""
        name = type(error).__name__
        what_failed = f"Could not renew {self.grant._meta.label} {self.grant.pk}"
        if type(error) is TokenRejected:
            # SchoolSoft refused to give cookies. Refreshing the token usually fixes that, so it is
            # not worth a warning yet. If it does not help, the caller reports the error.
            logger.info("%s: %s", what_failed, cause_of(error))
        elif isinstance(error, SchoolSoftError):
            log_failure(error, what_failed, logging.WARNING)
        else:  # Log only the class, because another exception's text could contain a token.
            logger.warning("%s: %s.", what_failed, name)
        failure: Changes = {
            "last_error": name[:64],
            "last_error_at": timezone.now(),
            "last_error_part": self.key_hash,
        }
        return self._release(failure | (changes or {}))

    def reload(self) -> G:
        """Return the grant as it is stored now. Raise ReauthenticationRequired if it is gone."""
        self.grant = self._read()
        return self.grant

    def _wait(self, deadline: float | None) -> None:
        """Poll the row until this worker holds the lock, or there is nothing left to renew.

        Raise Unavailable if the wait is too long or would deadlock. If another worker's renewal
        fails meanwhile, raise the same class of exception.
        """
        is_hurried = deadline is not None
        deadline = deadline or time.monotonic() + 3 * (conf.TIMEOUT + GRACE)
        first = self.grant
        while self.grant.is_active and self.grant.is_readable:
            if self.get_version(self.grant) not in ("", self.get_version(self.stale)):
                return
            has_new_error = self.grant.last_error_at not in (None, first.last_error_at)
            if has_new_error and self.grant.last_error_part == self.key_hash:
                error_class = exceptions.class_named(self.grant.last_error)
                error = error_class()
                error.log_level = logging.INFO  # That worker has logged the cause.
                raise error.because("Another worker's renewal, which this one waited for, failed.")
            if self.grant.lease_until < time.time() and self._try_to_take(is_hurried):
                return
            if in_transaction(self.grant.row.db):
                # This transaction locks the row, so waiting would deadlock. The worker that holds
                # the refresh lock cannot store its result until this transaction ends.
                if self._read().lease_until == self.grant.lease_until:
                    raise Unavailable(
                        "Another worker is renewing a row that this transaction locks."
                    )
            elif time.monotonic() > deadline:
                raise Unavailable("Gave up waiting for other workers to renew the grant.")
            else:
                time.sleep(transactions.POLL_INTERVAL)
            self.reload()

    def _read(self) -> G:
        current = self.stale.row.select_related("user").first()
        if current is None:
            raise self.stale.reauthentication_error("The grant was removed.")
        return current

    def _try_to_take(self, is_hurried: bool) -> bool:
        """Take the lock if the row has not changed since it was read. Return whether it worked.

        If the caller `is_hurried`, wait only briefly for a transaction that has locked the row.
        """
        atomic = transactions.atomic_with_lock_timeout if is_hurried else transaction.atomic
        grant = self.grant
        self.expires = time.time() + conf.TIMEOUT + GRACE
        unchanged = grant.row.filter(
            revision=grant.revision, lease_count=grant.lease_count, lease_until=grant.lease_until
        )
        try:
            with atomic(unchanged.db):
                taken = unchanged.update(
                    lease_count=grant.lease_count + 1, lease_until=self.expires
                )
        except OperationalError:  # SQLite is locked, or the wait for a row lock timed out.
            return False
        # Count the lock as held only if it will outlast the HTTP call. After a slow UPDATE, too
        # little time may be left.
        self.is_held = bool(taken) and self.expires - time.time() > conf.TIMEOUT
        return self.is_held

    def _release(self, changes: Changes) -> bool:
        """Save `changes` and release the lock in one UPDATE.

        Return whether they were saved. They are not if, for example, a sign-in or a disconnect has
        changed the row meanwhile.
        """
        self.is_held = False
        count = self.grant.lease_count
        row = self.grant.unchanged_row
        # New tokens are saved even if the lock has expired. Other changes are saved only if no
        # other worker has taken the lock since. In that case, either the row still has this
        # worker's `lease_until`, or a rollback has undone this worker's lock and put `lease_count`
        # back at its old value.
        if not changes.get("refresh_token"):
            row = row.filter(Q(lease_until=self.expires) | Q(lease_count=count))
        changes = changes | {"lease_count": count + 1, "lease_until": 0}
        return bool(transactions.durable_write(row.db, lambda: row.update(**changes), self.grant))
