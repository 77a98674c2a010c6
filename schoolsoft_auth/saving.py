"""A base model whose save() cannot overwrite newer tokens or reveal them to audit logs."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Self

from django.db import models, router, transaction
from django.db.models.query_utils import DeferredAttribute
from django.db.models.signals import class_prepared, pre_delete
from django.dispatch import receiver

from .fields import EncryptedTextField, Unreadable
from .redaction import hide_locals


class SecretsModel(models.Model):
    """An abstract model with encrypted fields that other workers may update at any time."""

    # Each field's value as it was loaded or last saved.
    _loaded: dict[str, Any]
    # The names of the JSONFields. Their values can be changed in place, so `_loaded` holds copies.
    _json_fields: ClassVar[list[str]]

    class Meta:
        abstract = True

    @classmethod
    def _encrypted_fields(cls) -> list[str]:
        return [f.name for f in cls._meta.concrete_fields if isinstance(f, EncryptedTextField)]

    @hide_locals
    def save(self, **kwargs: Any) -> None:
        """Save only the changed fields, so that a stale instance cannot restore old tokens.

        Encrypted fields are written with QuerySet.update(), which sends no signals. This hides
        them from audit packages, which log the changes that they see in pre_save and post_save.
        """
        using = kwargs.get("using") or router.db_for_write(type(self), instance=self)
        rows = type(self)._base_manager.using(using)
        names = kwargs.get("update_fields")
        other_database = kwargs.get("using") not in (None, self._state.db)
        loaded = getattr(self, "_loaded", {})
        secrets = {
            name: vars(self)[name] for name in self._encrypted_fields() if name in vars(self)
        }
        try:
            with transaction.atomic(using=using):
                if (
                    self._state.adding
                    or self.pk is None
                    or other_database
                    or kwargs.get("force_insert")
                ):
                    vars(self).update(dict.fromkeys(secrets, ""))
                    super().save(**kwargs)
                    rows.filter(pk=self.pk).update(**secrets)
                else:
                    names = [name for name in self._attnames(names) if self._has_changed(name)]
                    changed = {name: secrets[name] for name in names if name in secrets}
                    # Set `user` to its current value, so that the UPDATE runs and locks the row
                    # even if no encrypted field has changed.
                    rows.filter(pk=self.pk).update(**{"user": models.F("user")}, **changed)
                    for name in secrets:
                        # Remove the value from the instance. A signal receiver that reads the field
                        # then gets what is in the database.
                        del vars(self)[name]
                    others = [name for name in names if name not in secrets]
                    # Django sends no signals if update_fields is empty, so name at least one.
                    # `created_at` never changes, so even a stale instance has its current value.
                    kwargs["update_fields"] = others or ["created_at"]
                    super().save(**kwargs)
        finally:
            for name in self._encrypted_fields():
                vars(self).pop(name, None)
            vars(self).update(secrets, _loaded=loaded)
        self._mark_as_loaded(names)

    def _attnames(self, names: Collection[str] | None) -> list[str]:
        """Return the attribute names, such as `user_id` for `user`, of these fields or of all.

        The primary key is left out.
        """
        return [
            field.attname
            for field in self._meta.concrete_fields
            if not field.primary_key
            and (names is None or field.name in names or field.attname in names)
        ]

    @classmethod
    def from_db(cls, *args: Any, **kwargs: Any) -> Self:
        """Return an instance for a database row, and record its values for detecting changes."""
        instance = super().from_db(*args, **kwargs)
        instance._loaded = vars(instance).copy()
        if cls._json_fields:
            instance._mark_as_loaded(cls._json_fields)
        return instance

    def refresh_from_db(
        self, using: Any = None, fields: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        """Reload fields from the database, and record their values for detecting changes.

        The primary database is used by default, because a replica could hold an outdated token.
        """
        if using is None and not args and kwargs.get("from_queryset") is None:
            using = router.db_for_write(type(self), instance=self)
        super().refresh_from_db(using, fields, *args, **kwargs)
        self._mark_as_loaded(fields)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, leaving out the encrypted fields of a saved instance.

        This keeps tokens out of caches and task queues. The fields are reloaded on access.
        """
        state: dict[str, Any] = super().__getstate__()
        if not self._state.adding:
            state["_loaded"] = dict(getattr(self, "_loaded", {}))
            for name in self._encrypted_fields():
                state.pop(name, None)
                state["_loaded"].pop(name, None)
        return state

    def set_stored(self, values: Mapping[str, object]) -> None:
        """Set fields to values that are already in the database, so that save() skips them."""
        vars(self).update(values)
        self._mark_as_loaded(list(values))

    def _has_changed(self, name: str) -> bool:
        loaded = getattr(self, "_loaded", {})
        if name not in vars(self):  # The field is deferred, so it cannot have been changed.
            return False
        # An Unreadable compares equal to "", but replacing it with a plain "" is still a change.
        old = loaded.get(name, ...)
        new = vars(self)[name]
        return bool(old != new) or isinstance(old, Unreadable) != isinstance(new, Unreadable)

    def _mark_as_loaded(self, names: Sequence[str] | None) -> None:
        """Record the current values of these fields, or of all fields if `names` is None."""
        loaded = dict(getattr(self, "_loaded", {}))
        for name in self._attnames(names):
            if name in vars(self):
                value = vars(self)[name]
                loaded[name] = copy.deepcopy(value) if name in self._json_fields else value
        self._loaded = loaded


class _DeferredField(DeferredAttribute):
    """Loads a deferred field and records its value, so save() does not see it as a change."""

    def fetch_many(self, instances: Any) -> None:
        """Load this deferred field for several instances, and mark it as unchanged.

        Django 6.1 calls this in its FETCH_PEERS mode.
        """
        name = self.field.attname
        deferred = [instance for instance in instances if name not in vars(instance)]
        super().fetch_many(instances)
        for instance in deferred:
            instance._mark_as_loaded([name])


def _blank_secrets(instance: models.Model, **kwargs: object) -> None:
    """Blank the encrypted fields before a deletion, because audit packages log all the fields."""
    # Django knows a sender by its id(), which another model can get from a discarded test model.
    if isinstance(instance, SecretsModel):
        instance.set_stored(dict.fromkeys(instance._encrypted_fields(), ""))


@receiver(class_prepared)
def _prepare_model(sender: type[models.Model], **kwargs: object) -> None:
    if issubclass(sender, SecretsModel):
        pre_delete.connect(_blank_secrets, sender)
        fields = sender._meta.concrete_fields
        sender._json_fields = [f.name for f in fields if isinstance(f, models.JSONField)]
        for field in sender._meta.local_fields:
            if type(vars(sender).get(field.attname)) is DeferredAttribute:
                setattr(sender, field.attname, _DeferredField(field))
