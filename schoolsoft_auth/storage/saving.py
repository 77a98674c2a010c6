"""A model whose instances hold secrets that other workers replace at any time."""

from collections.abc import Sequence
from typing import Any, Self

from django.db import models
from django.views.decorators.debug import sensitive_variables

from ..fields import EncryptedTextField, Unreadable


class SecretsModel(models.Model):
    _loaded: dict[str, Any]

    class Meta:
        abstract = True

    @classmethod
    def _encrypted_fields(cls) -> list[str]:
        return [f.name for f in cls._meta.concrete_fields if isinstance(f, EncryptedTextField)]

    @sensitive_variables()
    def save(self, **kwargs: Any) -> None:
        """Write only what was changed, so that a stale instance never puts an old token back."""
        names = kwargs.get("update_fields")
        elsewhere = kwargs.get("using") not in (None, self._state.db) or kwargs.get("force_insert")
        if not (self._state.adding or self.pk is None or elsewhere):
            names = kwargs["update_fields"] = [
                field.name
                for field in self._meta.concrete_fields
                if not field.primary_key
                and (names is None or field.name in names or field.attname in names)
                # The user is always written, so that save() still sends its signals.
                and (field.name == "user" or self._has_changed(field.attname))
            ]
        super().save(**kwargs)
        self._remember(names)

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
