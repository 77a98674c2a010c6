"""Database writes that must survive a rollback of the caller's transaction.

SchoolSoft invalidates a refresh token as soon as it is used. If the write that stores the new
token were rolled back, the user would be left with no token that works.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from django.db import InterfaceError, OperationalError, connections, transaction
from django.db.models import QuerySet

from . import after_view
from .connections import ConnectionState, in_transaction

# The seconds to sleep between attempts, while waiting for a lock or a database.
POLL_INTERVAL = 0.05
# The seconds after which a row lock is assumed to belong to a long transaction.
ROW_LOCK_TIMEOUT = 1.0
# The seconds for which a failing write is retried.
WRITE_TIMEOUT = 60.0


def durable_write(alias: str, write: Callable[[], object], key: object = None) -> object:
    """Call `write`, which must be idempotent, and return its result.

    If a view calls this inside a transaction, the middleware calls `write` again after the view,
    in case that transaction was rolled back. So does repeat_writes(), given the same `key`.
    """
    if in_transaction(alias):
        after_view.defer(alias, lambda: retry(alias, write), key)
    return retry(alias, write)


def repeat_writes(key: object) -> None:
    """Repeat this request's durable writes with `key`, in case the view has rolled them back."""
    if queue := after_view.current.get():
        for write in queue.callbacks_for(key):
            write()


def retry(alias: str, write: Callable[[], object]) -> object:
    """Call `write`, retrying if SQLite is locked or the database connection has been dropped."""
    deadline = time.monotonic() + WRITE_TIMEOUT
    while True:
        try:
            return write()
        except (InterfaceError, OperationalError):
            if in_transaction(alias) or time.monotonic() > deadline:
                raise
            connections[alias].close()
            time.sleep(POLL_INTERVAL)


@contextmanager
def outside_transaction(row: QuerySet[Any]) -> Iterator[None]:
    """Run the block on a second, autocommit connection if the caller is in a transaction.

    The block runs in the caller's transaction if that transaction created or locked `row`, or if
    no second connection is available, as on SQLite.
    """
    state = ConnectionState.capture(row.db)
    has_row_locks = connections[row.db].features.has_select_for_update_nowait
    if state.in_transaction and has_row_locks and state.second_connection_sees(row):
        with state.second_connection():
            if _can_lock(row, ROW_LOCK_TIMEOUT):
                yield
                return
        # The row is locked, either by the caller's transaction or by another transaction. If the
        # caller's own connection cannot lock the row either, another transaction holds the lock.
        # The second connection can then wait for that lock without a deadlock.
        if not _can_lock(row, 0):
            with state.second_connection():
                yield
                return
    yield


def _can_lock(row: QuerySet[Any], timeout: float) -> bool:
    """Return whether this connection can lock `row` within `timeout` seconds.

    This uses one raw statement, so that in autocommit mode the lock is released at once.
    select_for_update() needs a transaction and would hold the lock until Python sends COMMIT,
    which on a busy machine is long enough to make concurrent callers fail this check.
    """
    connection = connections[row.db]
    pk = row.values_list("pk", flat=True).first()
    table = connection.ops.quote_name(row.model._meta.db_table)
    # MariaDB before 10.6 has no SKIP LOCKED, so fall back to NOWAIT. If the row is locked, SKIP
    # LOCKED returns no row, whereas NOWAIT raises OperationalError.
    can_skip = connection.features.has_select_for_update_skip_locked
    option = "SKIP LOCKED" if can_skip else "NOWAIT"
    sql = f"SELECT id FROM {table} WHERE id = %s FOR UPDATE {option}"  # noqa: S608
    deadline = time.monotonic() + timeout
    with connection.cursor() as cursor:
        while True:
            with nullcontext() if can_skip else suppress(OperationalError):
                cursor.execute(sql, [pk])
                if cursor.fetchone():
                    return True
            if time.monotonic() >= deadline:
                return False
            time.sleep(POLL_INTERVAL)


@contextmanager
def atomic_with_lock_timeout(alias: str) -> Iterator[None]:
    """Run the block in atomic(), raising OperationalError if a lock wait exceeds a second.

    Use this where the code that holds a row lock on another connection may be waiting for the block
    to finish. The database cannot detect that deadlock, because it does not know that both
    connections belong to one request or job.
    """
    connection = connections[alias]
    with connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            is_nested = in_transaction(alias)
            with transaction.atomic(using=alias):
                cursor.execute("SHOW lock_timeout")
                previous = cursor.fetchone()
                cursor.execute("SET LOCAL lock_timeout = '1s'")
                yield
                # In a nested transaction, restore the previous timeout, because the outer
                # transaction continues. Otherwise keep the short timeout for the COMMIT, which can
                # also wait for a lock. PostgreSQL resets the timeout after the COMMIT.
                if is_nested:
                    cursor.execute("SELECT set_config('lock_timeout', %s, true)", previous)
        elif connection.vendor == "mysql":
            cursor.execute("SELECT @@innodb_lock_wait_timeout")
            previous = cursor.fetchone()
            cursor.execute("SET innodb_lock_wait_timeout = 1")
            try:
                with transaction.atomic(using=alias):
                    yield
            finally:
                cursor.execute("SET innodb_lock_wait_timeout = %s", previous)
        else:
            with transaction.atomic(using=alias):
                yield
