"""A model whose instances hold secrets that other workers replace at any time."""

from collections.abc import Collection, Sequence
from typing import Any, Self

from django.db import models, router, transaction
from django.db.models.signals import class_prepared, pre_delete
from django.dispatch import receiver

from ..fields import EncryptedTextField, Unreadable
from ..secrecy import confidential


class SecretsModel(models.Model):
    _loaded: dict[str, Any]

    class Meta:
        abstract = True

    @classmethod
    def _encrypted_fields(cls) -> list[str]:
        return [f.name for f in cls._meta.concrete_fields if isinstance(f, EncryptedTextField)]

    @confidential
    def save(self, **kwargs: Any) -> None:
        """Write only what was changed, so that a stale instance never puts an old token back.

        Audit packages log how an instance differs from its row at the save signals. So the secrets
        are written by update(), which sends none, and at that moment never differ.
        """
        using = kwargs.get("using") or router.db_for_write(type(self), instance=self)
        rows, names = type(self)._base_manager.using(using), kwargs.get("update_fields")
        elsewhere = kwargs.get("using") not in (None, self._state.db)
        loaded = getattr(self, "_loaded", {})
        secrets = {
            name: vars(self)[name] for name in self._encrypted_fields() if name in vars(self)
        }
        try:
            with transaction.atomic(using=using):
                if self._state.adding or self.pk is None or elsewhere or kwargs.get("force_insert"):
                    vars(self).update(dict.fromkeys(secrets, ""))
                    super().save(**kwargs)
                    rows.filter(pk=self.pk).update(**secrets)
                else:
                    names = self._changed(names)
                    changed = {name: secrets[name] for name in names if name in secrets}
                    # With nothing else to write, the user serves to lock the row and send signals.
                    rows.filter(pk=self.pk).update(**{"user": models.F("user")}, **changed)
                    for name in secrets:
                        del vars(self)[name]  # Whoever asks gets what is stored.
                    others = [name for name in names if name not in secrets]
                    kwargs["update_fields"] = others or ["user"]
                    super().save(**kwargs)
        finally:
            for name in self._encrypted_fields():
                vars(self).pop(name, None)
            vars(self).update(secrets, _loaded=loaded)
        self._remember(names)

    def _changed(self, names: Collection[str] | None) -> list[str]:
        return [
            field.attname
            for field in self._meta.concrete_fields
            if not field.primary_key
            and (names is None or field.name in names or field.attname in names)
            and self._has_changed(field.attname)
        ]

    @classmethod
    def from_db(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().from_db(*args, **kwargs)
        instance._loaded = vars(instance).copy()
        return instance

    def refresh_from_db(
        self, using: Any = None, fields: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        super().refresh_from_db(using, fields, *args, **kwargs)
        self._remember(fields)

    def __getstate__(self) -> dict[str, Any]:
        """Keep secrets out of pickles, and so out of caches and queues. They load again on use."""
        state: dict[str, Any] = super().__getstate__()
        if not self._state.adding:
            state["_loaded"] = dict(getattr(self, "_loaded", {}))
            for name in self._encrypted_fields():
                state.pop(name, None)
                state["_loaded"].pop(name, None)
        return state

    def _has_changed(self, name: str) -> bool:
        loaded = getattr(self, "_loaded", {})
        if name not in vars(self):  # Deferred.
            return False
        # An unreadable value equals "", yet replacing it with "" is a change.
        old, new = loaded.get(name, ...), vars(self)[name]
        return bool(old != new) or isinstance(old, Unreadable) != isinstance(new, Unreadable)

    def _remember(self, names: Sequence[str] | None) -> None:
        present = [f.attname for f in self._meta.concrete_fields if f.attname in vars(self)]
        values = {name: vars(self)[name] for name in present if names is None or name in names}
        self._loaded = {**getattr(self, "_loaded", {}), **values}


def _blank(instance: SecretsModel, **kwargs: object) -> None:
    """Audit packages log all that a deleted instance held."""
    vars(instance).update(dict.fromkeys(instance._encrypted_fields(), ""))
    instance._remember(instance._encrypted_fields())


@receiver(class_prepared)
def _blank_when_deleted(sender: type[models.Model], **kwargs: object) -> None:
    if issubclass(sender, SecretsModel):
        pre_delete.connect(_blank, sender)
