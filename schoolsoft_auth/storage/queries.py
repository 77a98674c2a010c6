"""Precompiled SQL for the two queries that run on most requests: the user and their account.

The ORM takes longer to compile these queries than the database takes to run them, so the SQL is
built once per process. That needs Django's undocumented get_compiler() and get_db_converters().
Both queries read from the primary database and bypass query caches such as django-cacheops.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar

from django.conf import settings
from django.db import connections, models, router
from django.db.models.expressions import RawSQL

logger = logging.getLogger("schoolsoft_auth")

T = TypeVar("T")
M = TypeVar("M", bound=models.Model)
# Each pair holds the name of an attribute to add, and the field lookup that gives its value.
Annotations = tuple[tuple[str, str], ...]


def _cached_or_none(compile_query: Callable[..., T]) -> Callable[..., T | None]:
    """Return a cached version of `compile_query`.

    It returns None if `compile_query` fails because Django's undocumented APIs have changed.
    """

    @functools.cache
    def wrapper(*arguments: Any) -> T | None:
        try:
            return compile_query(*arguments)
        except (AttributeError, TypeError) as error:
            logger.warning("Could not precompile a query (%s); using the slower ORM.", error)
            return None

    return wrapper


def get_by_pk(model: type[M], pk: object, annotations: Annotations) -> M | None:
    """Return the instance with this primary key from the default manager, or None.

    Each pair in `annotations` names an attribute to add, and the field lookup for its value. Those
    values skip Django's field converters, so they must be plain strings or integers.
    """
    manager = model._default_manager
    alias = router.db_for_write(model)
    # A custom get_queryset() may filter differently on each request, so do not precompile it.
    is_plain = type(manager).get_queryset is models.Manager.get_queryset
    sql = _compile_by_pk(model, alias, annotations) if is_plain else None
    if not sql:
        return _annotated(model, alias, annotations).filter(pk=pk).first()
    value = model._meta.pk.get_db_prep_value(pk, connections[alias])
    return next(iter(manager.raw(sql, [value], using=alias)), None)


def _annotated(model: type[M], alias: str, annotations: Annotations) -> models.QuerySet[M]:
    columns = {name: models.F(path) for name, path in annotations}
    rows: models.QuerySet[M] = model._default_manager.using(alias).annotate(**columns)
    return rows


@_cached_or_none
def _compile_by_pk(model: type[Any], alias: str, annotations: Annotations) -> str:
    rows = _annotated(model, alias, annotations).filter(pk=RawSQL("%s", [None])).order_by()
    return str(rows.query.get_compiler(alias).as_sql()[0])


def get_by_user(model: type[M], user: models.Model) -> M | None:
    """Return the same result as `model.objects.filter(user=user).first()`, but faster.

    This runs precompiled SQL on a cursor. Manager.raw() would be slower, because on each call it
    looks up the functions that convert each column's value to Python.
    """
    connection = connections[router.db_for_write(model)]
    compiled = _compile_by_user(model, connection.alias, settings.USE_TZ)
    if compiled is None:
        return model._base_manager.using(connection.alias).filter(user=user.pk).first()
    sql, names, converters = compiled
    with connection.cursor() as cursor:
        cursor.execute(sql, [user._meta.pk.get_db_prep_value(user.pk, connection)])
        found = cursor.fetchone()
        if found is None:
            return None
    values = list(found)
    for position, column, convert in converters:
        values[position] = convert(values[position], column, connection)
    return model.from_db(connection.alias, names, values)


@_cached_or_none
def _compile_by_user(model: Any, alias: str, use_tz: bool) -> tuple[str, list[str], list[Any]]:
    """Return `(sql, field names, column converters)` for selecting a row by user id."""
    # Create a separate connection object, which is never opened. The converters keep a reference to
    # their connection and are shared between threads, so they must not use this thread's own.
    connection: Any = connections.create_connection(alias)
    quote = connection.ops.quote_name
    table = model._meta.db_table
    fields = model._meta.fields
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
