"""One call per grant at a time, across threads, processes and hosts.

A worker takes the lease with a compare-and-swap on the row, makes its call with no lock or
transaction open, and gives the lease back in the UPDATE that stores the result. The others poll
the row. The lease runs out by itself, so a killed worker delays them and no more.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic

from django.db import OperationalError, transaction
from django.db.models import Q
from django.utils.crypto import salted_hmac

from .. import exceptions
from ..conf import conf
from ..exceptions import SchoolSoftError, Unavailable
from ..grants import Changes, G, State
from ..storage import transactions
from ..storage.connections import in_transaction
from .outages import Outage

logger = logging.getLogger("schoolsoft_auth")

# How much longer than its call's deadline a worker has, to store the result.
GRACE = 5


@contextmanager
def leased(stale: G, part: str, *, regardless: bool = False) -> Iterator["Lease[G]"]:
    """Wait until `part` of the grant is ours to replace, or another worker has replaced it.

    With `regardless`, another worker's result will not do.
    """
    Outage(stale.root_url).check()
    with transactions.durable(stale.row):
        lease = Lease(stale, part)
        lease.wait(regardless)
        try:
            yield lease
        except BaseException as error:
            if lease.is_ours:
                lease.fail(error)
            raise


class Lease(Generic[G]):
    def __init__(self, stale: G, part: str) -> None:
        self.stale, self.part = stale, part
        # A part may be named for a child, whose id is stored encrypted only.
        self.part_digest = salted_hmac(__name__, part, algorithm="sha256").hexdigest()[:32]
        self.grant = self._read()
        self.is_ours = False

    def wait(self, regardless: bool) -> None:
        give_up = time.monotonic() + 3 * (conf.TIMEOUT + GRACE)
        first = self.grant
        while self.grant.state == State.ACTIVE and self.grant.is_readable:
            if self._is_replaced() and not regardless:
                return
            if self.grant.last_error_at not in (None, first.last_error_at):
                if self.grant.last_error_part == self.part_digest:
                    kind = exceptions.by_name(self.grant.last_error)
                    raise kind("The call that this one waited for failed.")
            if self.grant.lease_until < time.time() and self._take():
                return
            if in_transaction(self.grant.row.db):
                # The holder cannot store its result until our transaction ends.
                if self._read().lease_until == self.grant.lease_until:
                    raise Unavailable(
                        "Another worker is renewing a row that this transaction locks."
                    )
            elif time.monotonic() > give_up:
                raise Unavailable("Gave up waiting for other workers to renew the grant.")
            else:
                time.sleep(transactions.POLL)
            self.grant = self._read()

    def store(self, changes: Changes) -> bool:
        """Store what the call gave. Return False if a sign-in or a disconnect came first."""
        return self._release({"last_error": "", "last_error_at": None, **changes})

    def fail(self, error: BaseException, changes: Changes | None = None) -> bool:
        """Store that the call failed, and with that `changes`. Return as `store()` does."""
        name, reason = type(error).__name__, error if isinstance(error, SchoolSoftError) else ""
        label = self.grant._meta.label
        logger.warning("Could not renew %s %s: %s. %s", label, self.grant.pk, name, reason)
        failure = self.grant.failed(error) | {"last_error_part": self.part_digest}
        return self._release(failure | (changes or {}))

    def reread(self) -> G:
        self.grant = self._read()
        return self.grant

    def _read(self) -> G:
        if (current := self.stale.row.select_related("user").first()) is None:
            raise self.stale.unusable("The grant was removed.")
        return current

    def _is_replaced(self) -> bool:
        return self.grant.version(self.part) not in ("", self.stale.version(self.part))

    def _take(self) -> bool:
        grant, self.until = self.grant, time.time() + conf.TIMEOUT + GRACE
        as_read = grant.row.filter(
            revision=grant.revision, lease_count=grant.lease_count, lease_until=grant.lease_until
        )
        try:
            with transaction.atomic(using=as_read.db):
                taken = as_read.update(lease_count=grant.lease_count + 1, lease_until=self.until)
        except OperationalError:  # SQLite is busy, or the server's lock wait ran out.
            return False
        # If the UPDATE waited so long for a lock that the call could outlast the lease, start over.
        self.is_ours = bool(taken) and self.until - time.time() > conf.TIMEOUT
        return self.is_ours

    def _release(self, changes: Changes) -> bool:
        self.is_ours, count = False, self.grant.lease_count
        row = self.grant.row.filter(revision=self.grant.revision)
        # New tokens count even if the lease has passed to another worker. Nothing else does, unless
        # it is being written again after a rollback, which puts the earlier count back.
        if "revision" not in changes:
            row = row.filter(Q(lease_until=self.until) | Q(lease_count=count), state=State.ACTIVE)
        changes = changes | {"lease_count": count + 1, "lease_until": 0}
        return bool(transactions.write(row.db, lambda: row.update(**changes)))
