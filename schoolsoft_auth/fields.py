from typing import TYPE_CHECKING, Any

from django.core.exceptions import FieldError
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.expressions import Col, DatabaseDefault
from django.db.models.functions import Cast, Coalesce
from django.db.models.lookups import Exact, IsNull
from django.db.models.sql import Query

from .secrecy import confidential
from .storage import keys

if TYPE_CHECKING:
    TextField = models.TextField[str, str]
    CharField = models.CharField[str, str]
else:
    TextField, CharField = models.TextField, models.CharField


class Unreadable(str):
    """A value that no key opens. It reads as empty, and is saved as it was found."""

    ciphertext: str


class _IsEmpty(Exact):
    def get_prep_lookup(self) -> Any:
        if self.rhs:
            raise FieldError("An encrypted field can only be compared with '' or None.")
        return self.rhs


class EncryptedTextField(TextField):
    """Plain text in Python; a Fernet token in the database and in dumps. Empty stays empty."""

    def from_db_value(self, value: str | None, *args: object) -> str | None:
        if not value:
            return value
        text = keys.decrypt(value)
        if text is None:
            text = Unreadable()
            text.ciphertext = value
        return text

    @confidential
    def get_prep_value(self, value: Any) -> str | None:
        if isinstance(value, Unreadable):
            return value.ciphertext
        if value is None:
            return None
        return keys.encrypt(str(value)) if value != "" else ""

    def get_db_prep_save(self, value: Any, connection: BaseDatabaseWrapper) -> Any:
        """The database would store an expression's result as it is."""
        if hasattr(value, "as_sql") and not _gives_ciphertext(value):
            if not isinstance(value, models.Value):
                raise FieldError(f"{self.name} is encrypted, so the database cannot compute it.")
            value = value.value
        return super().get_db_prep_save(value, connection)

    def value_to_string(self, obj: models.Model) -> str:
        return self.get_prep_value(self.value_from_object(obj)) or ""

    def to_python(self, value: Any) -> Any:
        """Read a fixture's value: ciphertext from dumpdata, or plain text written by hand."""
        is_fernet = isinstance(value, str) and value.startswith("gAAAAA")
        return self.from_db_value(value) if is_fernet else super().to_python(value)

    def clean(self, value: Any, model_instance: models.Model | None) -> Any:
        # Without to_python(), or a form would decrypt whatever is typed into it.
        self.validate(value, model_instance)
        self.run_validators(value)
        return value

    def get_lookup(self, lookup_name: str) -> Any:
        # Any other would compare ciphertext, and match nothing without saying so.
        return {"exact": _IsEmpty, "isnull": IsNull}.get(lookup_name)


def _gives_ciphertext(expression: Any) -> bool:
    """True for a copy of an encrypted column, and for what bulk_update() builds."""
    if isinstance(expression, models.Case):
        results = [expression.default, *(case.result for case in expression.cases)]
        return all(map(_gives_ciphertext, results))
    if isinstance(expression, Cast | Coalesce | DatabaseDefault):
        return all(map(_gives_ciphertext, expression.get_source_expressions()))
    if isinstance(expression, models.Value) and expression.value in (None, ""):
        return True
    is_one_value = isinstance(expression, models.Value | Col | models.Subquery | Query)
    return is_one_value and isinstance(expression.output_field, EncryptedTextField)


class ExactCharField(CharField):
    """Tells "asa" from "åsa" on MariaDB and MySQL too, whose default collations do not."""

    def db_parameters(self, connection: BaseDatabaseWrapper) -> dict[str, Any]:
        parameters = super().db_parameters(connection)
        if connection.vendor == "mysql":
            parameters["collation"] = "utf8mb4_bin"
        return parameters
