from typing import Any

from django.apps import apps
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import models, router
from django.db.models import ExpressionWrapper, F, QuerySet
from django.views.decorators.debug import sensitive_variables

from ...fields import EncryptedTextField
from ...storage import keys
from ..progress import Progress, batches, positive


class Command(BaseCommand):
    help = "Re-encrypt every EncryptedTextField with the newest key. Safe while the site runs."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--batch-size", type=positive(int), default=500, help="default: 500")
        parser.add_argument("--dry-run", action="store_true", help="count, and change nothing")

    @sensitive_variables()
    def handle(self, *, batch_size: int, dry_run: bool, **options: Any) -> None:
        tables = [table for table in map(Table, apps.get_models()) if table.names]
        progress = Progress(self, sum(table.rows.count() for table in tables))
        rotated = "to re-encrypt" if dry_run else "re-encrypted"
        try:
            for table in tables:
                for batch in batches(table.rows, batch_size):
                    for pk, *ciphertexts in table.read(batch):
                        outcome = table.rotate(pk, ciphertexts, dry_run)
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
    """A model's encrypted columns, read as the ciphertext that they are."""

    def __init__(self, model: type[models.Model]) -> None:
        fields = model._meta.local_fields
        self.label = model._meta.label
        self.names = [field.name for field in fields if isinstance(field, EncryptedTextField)]
        self.raw = {f"raw_{n}": ExpressionWrapper(F(n), models.TextField()) for n in self.names}
        self.rows: QuerySet[Any] = model._base_manager.using(router.db_for_write(model))

    def read(self, pks: list[Any]) -> list[tuple[Any, ...]]:
        return list(self.rows.filter(pk__in=pks).values_list("pk", *self.raw.values()))

    def rotate(self, pk: Any, ciphertexts: list[str | None], dry_run: bool) -> str:
        texts = {
            name: keys.decrypt(ciphertext)
            for name, ciphertext in zip(self.names, ciphertexts, strict=True)
            if ciphertext and keys.decrypt(ciphertext, newest_only=True) is None
        }
        if None in texts.values():
            return "unreadable"
        if not texts:
            return "already current"
        as_read = dict(zip(self.raw, ciphertexts, strict=True))
        if dry_run or self.rows.alias(**self.raw).filter(pk=pk, **as_read).update(**texts):
            return "rotated"
        # A refresh came in between. It wrote only some of the columns, so look again.
        for _, *newer in self.read([pk]):
            return self.rotate(pk, newer, dry_run)
        return "already current"
