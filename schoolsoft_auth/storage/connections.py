"""Second database connections, for writes that must commit outside the caller's transaction.

Django has no public way to run the ORM on a second connection for the same alias. This module
replaces the entry in `django.db.connections` for the length of a block.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from django.db import OperationalError, connections
from django.db.models import QuerySet

# The seconds to wait for a second connection to open.
CONNECT_TIMEOUT = 5.0
# The seconds to wait for a second connection through a pooler such as pgbouncer. This is shorter,
# because a delay there means that the pool is full.
POOLER_CONNECT_TIMEOUT = 1.0


def in_transaction(alias: str) -> bool:
    """Return whether this thread's connection is in atomic(), or has autocommit turned off."""
    connection = connections[alias]
    return connection.in_atomic_block or not (
        connection.connection is None or connection.get_autocommit()
    )


@dataclass(frozen=True)
class ConnectionState:
    """A snapshot of a database connection, from which a matching one can be opened elsewhere."""

    alias: str
    in_transaction: bool
    # With django-tenants, the arguments for set_tenant(). Without that call, a new connection
    # would use the public schema.
    schema: tuple[object, ...]

    @classmethod
    def capture(cls, alias: str) -> Self:
        """Return the state of this thread's connection for `alias`."""
        connection: Any = connections[alias]
        has_schemas = hasattr(connection, "set_tenant")
        schema = (connection.tenant, connection.include_public_schema) if has_schemas else ()
        return cls(alias, in_transaction(alias), schema)

    @contextmanager
    def second_connection(self) -> Iterator[None]:
        """Run the block's queries on a new connection in autocommit mode, and then close it."""
        original = connections[self.alias]
        second: Any = connections.create_connection(self.alias)
        # Bypass Django's connection pool. Workers that each hold one pooled connection and wait
        # for another would deadlock.
        options = {key: v for key, v in second.settings_dict["OPTIONS"].items() if key != "pool"}
        second.settings_dict = {**second.settings_dict, "OPTIONS": options, "AUTOCOMMIT": True}
        connections[self.alias] = second
        try:
            with self.same_schema():
                yield
        finally:
            connections[self.alias] = original
            second.close()

    @contextmanager
    def same_schema(self) -> Iterator[None]:
        """Run the block in the captured django-tenants schema, if the site uses that package."""
        connection: Any = connections[self.alias]
        previous = self.capture(self.alias).schema
        if self.schema:
            connection.set_tenant(*self.schema)
        try:
            yield
        finally:
            if previous:
                connection.set_tenant(*previous)

    @contextmanager
    def worker_thread(self) -> Iterator[None]:
        """Run the block, in a worker thread, on a connection to the captured database.

        The connection uses the captured django-tenants schema, if any. All of the thread's
        connections are closed afterwards.
        """
        # create_connection() is a private Django API. If it is missing, use the thread's own
        # connection, even if that comes from a pool.
        can_create = hasattr(connections, "create_connection")
        try:
            with self.second_connection() if can_create else self.same_schema():
                yield
        finally:
            connections.close_all()

    def second_connection_sees(self, row: QuerySet[Any]) -> bool:
        """Return whether a second connection can be opened promptly and finds `row`.

        A pooler such as pgbouncer can block a query for minutes when its pool is full, and that
        query cannot be cancelled. So it runs in a thread, which is abandoned if it takes too long.
        """

        def row_exists() -> bool:
            with self.worker_thread():
                return row.exists()

        if not hasattr(connections, "create_connection"):
            return False
        pooled = connections[self.alias].settings_dict.get("DISABLE_SERVER_SIDE_CURSORS")
        timeout = POOLER_CONNECT_TIMEOUT if pooled else CONNECT_TIMEOUT
        executor = ThreadPoolExecutor(1, thread_name_prefix="schoolsoft")
        try:
            return executor.submit(row_exists).result(timeout)
        except (TimeoutError, OperationalError):
            return False
        finally:
            executor.shutdown(wait=False)
