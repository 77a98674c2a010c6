"""Model fields: one that encrypts its text, and one that compares exactly on every database."""

from typing import TYPE_CHECKING, Any

from django.core import checks
from django.core.exceptions import FieldError
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.expressions import Col, DatabaseDefault
from django.db.models.functions import Cast, Coalesce
from django.db.models.lookups import Exact, IsNull
from django.db.models.sql import Query

from .redaction import hide_locals
from .storage import encryption

if TYPE_CHECKING:
    TextField = models.TextField[str, str]
    CharField = models.CharField[str, str]
else:
    TextField = models.TextField
    CharField = models.CharField

COMPARING_OPTIONS = ("unique", "db_index", "unique_for_date", "unique_for_month", "unique_for_year")


class Unreadable(str):
    """The value of an encrypted field that no configured key can decrypt.

    It equals the empty string. Saving it writes back the original ciphertext, so nothing is lost.
    """

    ciphertext: str


class _IsEmpty(Exact):
    """The `exact` lookup for an encrypted field. It raises FieldError for any value but ""."""

    def get_prep_lookup(self) -> Any:
        if self.rhs:
            raise FieldError("An encrypted field can only be compared with '' or None.")
        return self.rhs


class EncryptedTextField(TextField):
    """A text field that is encrypted with Fernet in the database and in dumpdata's output.

    An empty string is stored unencrypted, so that queries can filter on it.
    """

    def check(self, **kwargs: Any) -> list[checks.CheckMessage]:
        """Return Django's messages, and a warning for each option that needs the plain text."""
        hint = "The database sees only ciphertext, which differs at each save. Remove the option."
        warnings = [
            checks.Warning(
                f"{option} does not work on an encrypted field.", hint, self, "schoolsoft_auth.W018"
            )
            for option in self._unworkable_options()
        ]
        return [*super().check(**kwargs), *warnings]

    def _unworkable_options(self) -> list[str]:
        """Return the options of this field and its model that would compare or fix its value."""
        options = [name for name in COMPARING_OPTIONS if getattr(self, name)]
        # The column's default is encrypted once, so it is lost when that key is retired.
        if self.has_db_default() and self.db_default not in (None, "", models.Value("")):
            options.append("db_default")
        meta = self.model._meta
        indexed = [
            part
            for index in [*meta.constraints, *meta.indexes]
            for part in [*getattr(index, "fields", ()), *getattr(index, "expressions", ())]
        ]
        parts = {
            "Meta.unique_together": [name for names in meta.unique_together for name in names],
            "An index or a constraint": indexed,
            "Meta.ordering": meta.ordering or (),
        }
        return options + [option for option in parts if any(map(self._is_in, parts[option]))]

    def _is_in(self, part: Any) -> bool:
        """Return whether a name such as "-title", or an expression, refers to this field."""
        expression = models.F(part.removeprefix("-")) if isinstance(part, str) else part
        return self.name in models.Q(expression).referenced_base_fields

    def save_form_data(self, instance: models.Model, data: Any) -> None:
        """Set a form's value on the instance, unless it is only the blank of an unreadable one."""
        if data or not isinstance(getattr(instance, self.attname), Unreadable):
            super().save_form_data(instance, data)

    def from_db_value(self, value: str | None, *args: object) -> str | None:
        """Return the decrypted text, or an Unreadable if no key can decrypt it."""
        if not value:
            return value
        text = encryption.decrypt(value)
        if text is None:
            text = Unreadable()
            text.ciphertext = value
        return text

    @hide_locals
    def get_prep_value(self, value: Any) -> str | None:
        """Return the ciphertext to store for `value`."""
        if isinstance(value, Unreadable):
            return value.ciphertext
        if value is None:
            return None
        return encryption.encrypt(str(value)) if value != "" else ""

    def get_db_prep_save(self, value: Any, connection: BaseDatabaseWrapper) -> Any:
        """Return the value to save. Raise FieldError if an expression would store plain text."""
        if hasattr(value, "as_sql") and not _gives_ciphertext(value):
            if not isinstance(value, models.Value):
                raise FieldError(f"{self.name} is encrypted, so the database cannot compute it.")
            value = value.value
        return super().get_db_prep_save(value, connection)

    def value_to_string(self, obj: models.Model) -> str:
        """Return the ciphertext, so that serializers such as dumpdata never write plain text."""
        return self.get_prep_value(self.value_from_object(obj)) or ""

    def to_python(self, value: Any) -> Any:
        """Return the text for a fixture's value, which can be either ciphertext or plain text."""
        is_fernet = isinstance(value, str) and value.startswith("gAAAAA")
        return self.from_db_value(value) if is_fernet else super().to_python(value)

    def clean(self, value: Any, model_instance: models.Model | None) -> Any:
        """Validate the value and return it unchanged. Raise ValidationError if it is invalid."""
        # Skip to_python(). It would decrypt any ciphertext that someone typed into a form.
        self.validate(value, model_instance)
        self.run_validators(value)
        return value

    def get_lookup(self, lookup_name: str) -> Any:
        """Return the `exact` or `isnull` lookup, or None for any other name."""
        # Refuse lookups such as `contains`. They would search the ciphertext, and never match.
        return {"exact": _IsEmpty, "isnull": IsNull}.get(lookup_name)


def _gives_ciphertext(expression: Any) -> bool:
    """Return whether a query expression evaluates to ciphertext or to an empty value.

    That is true of a reference to an encrypted column, and of the CASE that bulk_update() builds.
    """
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
    """A CharField that distinguishes "asa" from "åsa" on MySQL and MariaDB too."""

    def db_parameters(self, connection: BaseDatabaseWrapper) -> dict[str, Any]:
        """Return the column's parameters, with a binary collation on MySQL and MariaDB."""
        parameters = super().db_parameters(connection)
        if connection.vendor == "mysql":
            parameters["collation"] = "utf8mb4_bin"
        return parameters
