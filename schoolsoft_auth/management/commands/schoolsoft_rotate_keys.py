"""The command that re-encrypts stored values after a change of encryption key."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from django.apps import apps
from django.core.management.base import CommandError, CommandParser
from django.db import connections, models, router, transaction
from django.db.models import ExpressionWrapper, F, QuerySet

from ...fields import EncryptedTextField
from ...redaction import hide_locals
from ...storage import encryption
from ..arguments import positive
from ..base import QuietCommand
from ..progress import Progress, explain_database_failure

# The old and the new ciphertext for each encrypted column of one row.
Swaps = list[tuple[str | None, str | None]]


class Command(QuietCommand):
    """Re-encrypts every EncryptedTextField in the project with the newest key."""

    help = "Re-encrypt every EncryptedTextField with the newest key. Safe while the site runs."

    def add_arguments(self, parser: CommandParser) -> None:
        """Add the command's options to the parser."""
        parser.add_argument("--batch-size", type=positive(int), default=500, help="default: 500")
        parser.add_argument("--dry-run", action="store_true", help="count, and change nothing")

    @hide_locals
    @explain_database_failure()
    def handle(self, *, batch_size: int, dry_run: bool, **options: Any) -> None:
        """Re-encrypt all rows. Raise CommandError if it stops early or a row is unreadable."""
        tables = [table for table in map(Table, apps.get_models()) if table.fields]
        progress = Progress(self, sum(table.rows.count() for table in tables))
        rotated = "to re-encrypt" if dry_run else "re-encrypted"
        try:
            for table in tables:
                for batch in _batches(table.rows, batch_size):
                    for pk, outcome in table.rotate(batch, dry_run).items():
                        progress.add(rotated if outcome == "rotated" else outcome)
                        if outcome == "unreadable":
                            self.stderr.write(
                                f"{table.label} {pk}: no key opens it; left as it is."
                            )
        except KeyboardInterrupt:
            raise CommandError("Interrupted. Run it again to do the rest.") from None
        finally:
            progress.summarise(rotated, "already current", "unreadable")
        if progress["unreadable"]:
            raise CommandError("Some rows are unreadable. Is an old key missing from the settings?")


class Table:
    """Reads and writes the raw ciphertext in one model's encrypted columns."""

    def __init__(self, model: type[models.Model]) -> None:
        self.meta = model._meta
        self.label = model._meta.label
        self.fields = [f for f in self.meta.local_fields if isinstance(f, EncryptedTextField)]
        self.rows: QuerySet[Any] = model._base_manager.using(router.db_for_write(model)).order_by()

    def read(self, pks: list[object]) -> dict[object, list[str | None]]:
        """Return a mapping from each primary key to that row's ciphertexts."""
        raw = (ExpressionWrapper(F(field.name), models.TextField()) for field in self.fields)
        return {pk: row for pk, *row in self.rows.filter(pk__in=pks).values_list("pk", *raw)}

    def rotate(self, pks: list[object], dry_run: bool) -> dict[object, str]:
        """Re-encrypt these rows, and return a mapping from each primary key to its outcome.

        All the encryption is done before any row is locked, so that locks are held only briefly.
        """
        outcomes: dict[object, str] = {}
        work: dict[object, Swaps] = {}
        for pk, old in self.read(pks).items():
            try:
                new = [
                    encryption.reencrypt(ciphertext) if ciphertext else ciphertext
                    for ciphertext in old
                ]
            except ValueError:
                outcomes[pk] = "unreadable"
                continue
            outcomes[pk] = "already current" if new == old else "rotated"
            if new != old:
                work[pk] = list(zip(old, new, strict=True))
        if work and not dry_run:
            self.write(work)
            for pk, stored in self.read(list(work)).items():
                # If the new values were not stored, the row was locked or has changed since it was
                # read. Retry it alone, so that waiting for its lock keeps no other row locked.
                if stored != [new for _, new in work[pk]]:
                    self.rotate([pk], dry_run)
        return outcomes

    def write(self, work: dict[object, Swaps]) -> None:
        """Write the new ciphertext to each column that still holds the old one.

        `work` maps each primary key to an (old, new) pair per column. This uses raw SQL, because
        the same update through the ORM is much slower.
        """
        connection = connections[self.rows.db]
        quote = connection.ops.quote_name
        columns = [quote(str(field.column)) for field in self.fields]
        swaps = ", ".join(f"{c} = CASE WHEN {c} = %s THEN %s ELSE {c} END" for c in columns)
        key = " AND ".join(f"{quote(str(field.column))} = %s" for field in self.meta.pk_fields)
        with transaction.atomic(using=self.rows.db), connection.cursor() as cursor:
            free = list(work)
            # Skip rows that another transaction has locked. Waiting for one would block token
            # refreshes on the rows that this transaction has already locked.
            if len(work) > 1 and connection.features.has_select_for_update_skip_locked:
                rows = self.rows.filter(pk__in=free).select_for_update(skip_locked=True)
                free = list(rows.values_list("pk", flat=True))
            cursor.executemany(
                f"UPDATE {quote(self.meta.db_table)} SET {swaps} WHERE {key}",  # noqa: S608
                [[*chain(*work[pk]), *self.key_parameters(pk)] for pk in free],
            )

    def key_parameters(self, pk: Any) -> list[Any]:
        """Return the SQL parameters for a primary key: one for each of its columns."""
        values = pk if isinstance(self.meta.pk, models.CompositePrimaryKey) else [pk]
        return [
            field.get_db_prep_value(value, connections[self.rows.db])
            for field, value in zip(self.meta.pk_fields, values, strict=True)
        ]


def _batches(rows: QuerySet[Any], size: int) -> Iterator[list[Any]]:
    """Yield the primary keys in order, `size` at a time, without keeping a cursor open."""
    keys = rows.order_by("pk").values_list("pk", flat=True)
    batch = list(keys[:size])
    while batch:
        yield batch
        batch = list(keys.filter(pk__gt=batch[-1])[:size])
