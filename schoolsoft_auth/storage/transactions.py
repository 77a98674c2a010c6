"""Writes that must outlive the caller's transaction, because SchoolSoft will not roll back."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from django.db import InterfaceError, OperationalError, connections, transaction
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
    end = time.monotonic() + patience
    while True:
        with transaction.atomic(using=row.db):
            if row.select_for_update(skip_locked=True).values_list("pk"):
                return True
        if time.monotonic() >= end:
            return False
        time.sleep(POLL)
