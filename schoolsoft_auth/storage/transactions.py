"""Writes that must outlive the caller's transaction, because SchoolSoft will not roll back."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from django.db import InterfaceError, OperationalError, connections, transaction
from django.db.models import QuerySet

POLL = 0.05
LOCK_PATIENCE = 1.0
WRITE_PATIENCE = 60.0

Writes = list[tuple[str, Callable[[], object]]]
_recorded: ContextVar[Writes | None] = ContextVar("schoolsoft_auth.writes", default=None)


def in_transaction(alias: str) -> bool:
    connection = connections[alias]
    return connection.in_atomic_block or not (
        connection.connection is None or connection.get_autocommit()
    )


def write(alias: str, action: Callable[[], object]) -> object:
    """Run `action`, which must be safe to repeat, and see to it that its effect stays."""
    if (writes := _recorded.get()) is not None and in_transaction(alias):
        writes.append((alias, action))
    return _insist(alias, action)


def record() -> Writes:
    """Start to note each write() that a rollback could undo. The middleware does, for a request."""
    writes: Writes = []
    _recorded.set(writes)
    return writes


def redo(writes: Writes) -> None:
    _recorded.set(None)
    for alias, action in writes:
        _insist(alias, action)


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
def own_connection(alias: str) -> Iterator[None]:
    """Give this thread a second connection, in autocommit, in place of its usual one."""
    usual, own = connections[alias], connections.create_connection(alias)
    # Not from Django's pool: callers that each hold one and want another would drain it.
    options = {key: value for key, value in own.settings_dict["OPTIONS"].items() if key != "pool"}
    own.settings_dict = {**own.settings_dict, "OPTIONS": options, "AUTOCOMMIT": True}
    connections[alias] = own
    try:
        yield
    finally:
        connections[alias] = usual
        own.close()


@contextmanager
def durable(row: QuerySet[Any]) -> Iterator[None]:
    """Step out of the caller's transaction, unless only that transaction can write `row`."""
    if in_transaction(row.db) and connections[row.db].vendor != "sqlite":
        with own_connection(row.db):
            visible = row.exists()
            # Our own workers lock a row for a moment. A lock that lasts may be the caller's.
            if visible and _can_lock(row, LOCK_PATIENCE):
                yield
                return
        if visible and not _can_lock(row, 0):
            with own_connection(row.db):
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
