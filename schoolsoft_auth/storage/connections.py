"""Second database connections, for work that the caller's own cannot do.

Django has no hook for running the ORM on another connection of the same alias, so this module,
and no other, swaps one in.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from django.db import OperationalError, connections
from django.db.models import QuerySet

# Seconds to wait for a second connection. Behind a pooler, a wait means that none is free.
PATIENCE, POOLER_PATIENCE = 5.0, 1.0


def in_transaction(alias: str) -> bool:
    connection = connections[alias]
    return connection.in_atomic_block or not (
        connection.connection is None or connection.get_autocommit()
    )


@dataclass(frozen=True)
class Caller:
    """What a new connection, perhaps in another thread, must know of the one that it works for."""

    alias: str
    in_transaction: bool
    # The arguments of django-tenants' set_tenant(). A new connection starts in the public schema.
    tenant: tuple[object, ...]

    @classmethod
    def of(cls, alias: str) -> Self:
        own: Any = connections[alias]
        has_tenant = hasattr(own, "set_tenant")
        tenant = (own.tenant, own.include_public_schema) if has_tenant else ()
        return cls(alias, in_transaction(alias), tenant)

    @contextmanager
    def second_connection(self) -> Iterator[None]:
        """Give this thread a new connection, in autocommit, in place of its usual one."""
        usual = connections[self.alias]
        own: Any = connections.create_connection(self.alias)
        # Not from Django's pool: callers that each hold one and want another would drain it.
        options = {key: v for key, v in own.settings_dict["OPTIONS"].items() if key != "pool"}
        own.settings_dict = {**own.settings_dict, "OPTIONS": options, "AUTOCOMMIT": True}
        connections[self.alias] = own
        try:
            with self.in_its_tenant():
                yield
        finally:
            connections[self.alias] = usual
            own.close()

    @contextmanager
    def in_its_tenant(self) -> Iterator[None]:
        """Put this thread's connection in the caller's tenant, for the block."""
        own: Any = connections[self.alias]
        now = self.of(self.alias).tenant
        if self.tenant:
            own.set_tenant(*self.tenant)
        try:
            yield
        finally:
            if now:
                own.set_tenant(*now)

    @contextmanager
    def in_this_thread(self) -> Iterator[None]:
        """Work for the caller in a helper thread, and leave no connection open there."""
        try:
            with self.second_connection():
                yield
        finally:
            connections.close_all()

    def can_reach(self, row: QuerySet[Any]) -> bool:
        """Whether a second connection can be had soon, and sees `row`.

        A pooler lets a query wait for minutes, and callers that each hold one connection would
        wait for each other. A query cannot be given up on, but a thread can.
        """

        def look() -> bool:
            with self.in_this_thread():
                return row.exists()

        pooled = connections[self.alias].settings_dict.get("DISABLE_SERVER_SIDE_CURSORS")
        helper = ThreadPoolExecutor(1, thread_name_prefix="schoolsoft")
        try:
            return helper.submit(look).result(POOLER_PATIENCE if pooled else PATIENCE)
        except (TimeoutError, OperationalError):
            return False
        finally:
            helper.shutdown(wait=False)
