"""Writes that must outlive the caller's transaction, because SchoolSoft will not roll back."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from django.db import InterfaceError, OperationalError, connections
from django.db.models import QuerySet

from .connections import Caller, in_transaction

POLL = 0.05
LOCK_PATIENCE = 1.0
WRITE_PATIENCE = 60.0

Writes = list[tuple[Caller, Callable[[], object]]]
_recorded: ContextVar[Writes | None] = ContextVar("schoolsoft_auth.writes", default=None)


def write(alias: str, action: Callable[[], object]) -> object:
    """Run `action`, which must be safe to repeat, and see to it that its effect stays."""
    if (writes := _recorded.get()) is not None and in_transaction(alias):
        writes.append((Caller.of(alias), action))
    return _insist(alias, action)


def record() -> Writes:
    """Start to note each write() that a rollback could undo. The middleware does, for a request."""
    writes: Writes = []
    _recorded.set(writes)
    return writes


def redo(writes: Writes) -> None:
    _recorded.set(None)
    for caller, action in writes:
        with caller.in_its_tenant():
            _insist(caller.alias, action)


def _insist(alias: str, action: Callable[[], object]) -> object:
    """Outlast SQLite's one writer, or a connection that was dropped during the HTTP call."""
    end = time.monotonic() + WRITE_PATIENCE
    while True:
        try:
            return action()
        except (InterfaceError, OperationalError):
            if in_transaction(alias) or time.monotonic() > end:
                raise
            connections[alias].close()
            time.sleep(POLL)


@contextmanager
def durable(row: QuerySet[Any]) -> Iterator[None]:
    """Step out of the caller's transaction, unless only that transaction can write `row`."""
    caller = Caller.of(row.db)
    if caller.in_transaction and connections[row.db].vendor != "sqlite" and caller.can_reach(row):
        with caller.second_connection():
            # Our own workers lock a row for a moment. A lock that lasts may be the caller's.
            if _can_lock(row, LOCK_PATIENCE):
                yield
                return
        if not _can_lock(row, 0):
            with caller.second_connection():
                yield
                return
    yield


def _can_lock(row: QuerySet[Any], patience: float) -> bool:
    """Ask in one statement, so that on a second connection the lock ends with it.

    select_for_update() would hold it until Python sent COMMIT. On a busy machine, callers that ask
    together would then lock each other out, and take that for a lock of their own.
    """
    connection, pk = connections[row.db], row.values_list("pk", flat=True).first()
    table = connection.ops.quote_name(row.model._meta.db_table)
    sql = f"SELECT id FROM {table} WHERE id = %s FOR UPDATE SKIP LOCKED"  # noqa: S608
    end = time.monotonic() + patience
    with connection.cursor() as cursor:
        while True:
            cursor.execute(sql, [pk])
            if (found := bool(cursor.fetchone())) or time.monotonic() >= end:
                return found
            time.sleep(POLL)
