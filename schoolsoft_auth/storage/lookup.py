"""The one query of a view that uses SchoolSoft, planned once instead of at every request.

The ORM spends longer on planning this query than the database does on running it, and raw() too
works out each column's converters anew. So this module, and no other, uses Django's undocumented
get_db_converters(); a test holds its result to the ORM's.
"""

import functools
from typing import Any, TypeVar

from django.conf import settings
from django.db import connections, models, router

M = TypeVar("M", bound=models.Model)


def by_user(model: type[M], user: models.Model) -> M | None:
    """Return what `model.objects.filter(user=user).first()` would, from the primary database."""
    connection = connections[router.db_for_write(model)]
    sql, names, converters = _plan(model, connection.alias, settings.USE_TZ)
    with connection.cursor() as cursor:
        cursor.execute(sql, [user._meta.pk.get_db_prep_value(user.pk, connection)])
        if (found := cursor.fetchone()) is None:
            return None
    values = list(found)
    for position, column, convert in converters:
        values[position] = convert(values[position], column, connection)
    return model.from_db(connection.alias, names, values)


@functools.cache
def _plan(model: Any, alias: str, use_tz: bool) -> tuple[str, list[str], list[Any]]:
    # Never opened. Converters are bound to a connection, and this one belongs to no thread.
    connection: Any = connections.create_connection(alias)
    quote, table, fields = connection.ops.quote_name, model._meta.db_table, model._meta.fields
    selected = ", ".join(quote(field.column) for field in fields)
    converters = [
        (position, column, convert)
        for position, column in enumerate(field.get_col(table) for field in fields)
        for source in (
            connection.ops.get_db_converters(column),
            column.get_db_converters(connection),
        )
        for convert in source
    ]
    sql = f"SELECT {selected} FROM {quote(table)} WHERE user_id = %s"  # noqa: S608
    return sql, [field.attname for field in fields], converters
