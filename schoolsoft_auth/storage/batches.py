"""Go through a large queryset while its rows are being changed."""

from collections.abc import Iterator
from typing import TypeVar

from django.db.models import Model, QuerySet

M = TypeVar("M", bound=Model)
BATCH_SIZE = 500


def in_batches(rows: QuerySet[M]) -> Iterator[M]:
    """Yield the rows in order, loading 500 at a time, with no cursor left open in between."""
    # Fetch all the keys first, because processing a row changes its place in the ordering.
    pks = list(rows.values_list("pk", flat=True))
    for start in range(0, len(pks), BATCH_SIZE):
        yield from rows.filter(pk__in=pks[start : start + BATCH_SIZE])
