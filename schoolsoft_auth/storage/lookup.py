"""The two queries of every request, planned once instead of each time.

The ORM spends longer on planning them than the database does on running them. This module, and no
other, uses Django's undocumented get_compiler() and get_db_converters(); tests hold the results to
the ORM's. Both read from the primary database, and past any query cache.
"""

import functools
from typing import Any, TypeVar

from django.conf import settings
from django.db import connections, models, router
from django.db.models.expressions import RawSQL

M = TypeVar("M", bound=models.Model)
# Pairs of an attribute's name and the lookup that fills it.
Extra = tuple[tuple[str, str], ...]


def by_pk(model: type[M], pk: object, extra: Extra) -> M | None:
    """Return what the default manager finds, with related columns that need no conversion."""
    manager, alias = model._default_manager, router.db_for_write(model)
    if type(manager).get_queryset is not models.Manager.get_queryset:
        # Its query may depend on the request.
        return _annotated(model, alias, extra).filter(pk=pk).first()
    value = model._meta.pk.get_db_prep_value(pk, connections[alias])
    return next(iter(manager.raw(_sql(model, alias, extra), [value], using=alias)), None)


def _annotated(model: type[M], alias: str, extra: Extra) -> models.QuerySet[M]:
    columns = {name: models.F(path) for name, path in extra}
    rows: models.QuerySet[M] = model._default_manager.using(alias).annotate(**columns)
    return rows


@functools.cache
def _sql(model: type[M], alias: str, extra: Extra) -> str:
    rows = _annotated(model, alias, extra).filter(pk=RawSQL("%s", [None])).order_by()
    return str(rows.query.get_compiler(alias).as_sql()[0])


def by_user(model: type[M], user: models.Model) -> M | None:
    """Return what `model.objects.filter(user=user).first()` would. raw() would be too slow."""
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
