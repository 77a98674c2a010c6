from typing import TYPE_CHECKING, Any

from django.core.exceptions import FieldError
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.lookups import Exact, IsNull
from django.views.decorators.debug import sensitive_variables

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

    @sensitive_variables()
    def get_prep_value(self, value: Any) -> str | None:
        if isinstance(value, Unreadable):
            return value.ciphertext
        if value is None:
            return None
        return keys.encrypt(str(value)) if value != "" else ""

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


class ExactCharField(CharField):
    """Tells "asa" from "åsa" on MariaDB and MySQL too, whose default collations do not."""

    def db_parameters(self, connection: BaseDatabaseWrapper) -> dict[str, Any]:
        parameters = super().db_parameters(connection)
        if connection.vendor == "mysql":
            parameters["collation"] = "utf8mb4_bin"
        return parameters
