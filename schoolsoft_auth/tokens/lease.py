"""One call per grant at a time, across threads, processes and hosts.

A worker takes the lease with a compare-and-swap on the row, makes its call with no lock or
transaction open, and gives the lease back in the UPDATE that stores the result. The others poll
the row. The lease runs out by itself, so a killed worker delays them and no more.
"""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from django.db import OperationalError, transaction
from django.utils import timezone

from .. import exceptions
from ..conf import conf
from ..exceptions import ReauthenticationRequired, Unavailable
from ..grants import Changes, Grant, State
from ..storage import transactions

G = TypeVar("G", bound=Grant)
logger = logging.getLogger("schoolsoft_auth")

# How much longer than its call's deadline a worker has, to store the result.
GRACE = 5


def renew(grant: G, needed: Callable[[G], bool], call: Callable[[G], Changes]) -> tuple[G, bool]:
    """Store what `call` returns, unless another worker makes it no longer `needed`.

    Return the row as it is now, and whether this worker changed it. A `call` that raises
    ReauthenticationRequired leaves the grant dead.
    """
    give_up = time.monotonic() + 3 * (conf.TIMEOUT + GRACE)
    with transactions.durable(grant.row):
        grant = first = _read(grant)
        while grant.state == State.ACTIVE and grant.is_readable and needed(grant):
            if grant.last_error_at not in (None, first.last_error_at):
                error = exceptions.by_name(grant.last_error)
                raise error("The call that this one waited for failed.")
            if grant.lease_until < time.time() and (until := _take(grant)):
                if _hold(grant, until, call):
                    return _read(grant), True
            elif transactions.in_transaction(grant.row.db):
                # The holder cannot store its result until our transaction ends.
                if _read(grant).lease_until == grant.lease_until:
                    raise Unavailable(
                        "Another worker is renewing a row that this transaction locks."
                    )
            elif time.monotonic() > give_up:
                raise Unavailable("Gave up waiting for other workers to renew the grant.")
            else:
                time.sleep(transactions.POLL)
            grant = _read(grant)
    return grant, False


def _read(grant: G) -> G:
    if (current := grant.row.first()) is None:
        raise grant.unusable("The grant was removed.")
    return current


def _take(grant: Grant) -> float | None:
    """Return when our lease runs out, or None if we did not get it."""
    as_read = grant.row.filter(
        revision=grant.revision, lease_count=grant.lease_count, lease_until=grant.lease_until
    )
    until = time.time() + conf.TIMEOUT + GRACE
    try:
        with transaction.atomic(using=as_read.db):
            taken = as_read.update(lease_count=grant.lease_count + 1, lease_until=until)
    except OperationalError:  # SQLite is busy, or the server's lock wait ran out.
        return None
    # If the UPDATE waited so long for a lock that the call could outlast the lease, start over.
    return until if taken and until - time.time() > conf.TIMEOUT else None


def _hold(grant: G, until: float, call: Callable[[G], Changes]) -> bool:
    """Make the call and store its outcome. Return False if a sign-in or disconnect came first."""
    row = grant.row.filter(revision=grant.revision)
    try:
        changes = {"last_error": "", "last_error_at": None, **call(grant)}
    except BaseException as error:
        name = type(error).__name__[:64]
        reason = error if isinstance(error, exceptions.SchoolSoftError) else ""
        logger.warning("Could not renew %s %s: %s. %s", grant._meta.label, grant.pk, name, reason)
        changes = {"last_error": name, "last_error_at": timezone.now()}
        if not isinstance(error, ReauthenticationRequired):
            ours = row.filter(lease_until=until)
            transactions.write(row.db, lambda: ours.update(**changes, lease_until=0))
            raise
        changes |= grant.erased(State.DEAD)
    # New tokens count even if the lease has passed to another worker. Nothing else does, unless
    # it is being written again after a rollback, which puts the earlier lease back.
    if "revision" not in changes:
        row = row.filter(state=State.ACTIVE, lease_until__in=(until, grant.lease_until))
    return bool(transactions.write(row.db, lambda: row.update(**{**changes, "lease_until": 0})))
