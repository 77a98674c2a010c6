from collections.abc import Sequence
from typing import Any

from django.db import IntegrityError, transaction
from django.views.decorators.debug import sensitive_variables

from ..tokens import renewal
from ..tokens.calls import Line
from ..tokens.holders import Keeper
from . import providers, wire
from .models import Connection, connection_required


class ConnectionClient(Line[Connection]):
    """One user's line to one provider. It is falsy until they connect, and once they disconnect."""

    def __bool__(self) -> bool:
        return bool(self.connection and self.connection.state == "active")

    @property
    def connection(self) -> Connection | None:
        return self._keeper.peek()

    def token(self) -> str:
        return self._keeper.use(self._ready).access_token

    async def atoken(self) -> str:
        return (await self._keeper.ause(self._ready)).access_token

    def refresh(self, scopes: Sequence[str] | None = None) -> str:
        """Refresh whether or not it is due, with `scopes` for fewer, and return the new token."""
        if isinstance(scopes, str):
            scopes = scopes.split()
        if not scopes:
            return self._keeper.use(renewal.now).access_token
        # Another worker's refresh would not have these scopes, so it cannot stand in for ours.
        return self._keeper.use(lambda c: renewal.refresh(c, lambda _: True, scopes)).access_token

    @sensitive_variables()
    def introspect(self) -> dict[str, Any]:
        connection = self._keeper.use(self._ready)
        return wire.introspect(providers.get(connection.provider), connection.access_token)

    def revoke(self) -> None:
        """Erase the tokens and revoke them. They are erased even if RevocationFailed is raised."""
        self._keeper.forget()
        if self.connection:
            self.connection.disconnect()

    refresh.alters_data = revoke.alters_data = True  # type: ignore[attr-defined]


def connection_for(user: Any, name: str) -> ConnectionClient:
    providers.get(name)
    keeper: Keeper[Connection] = Keeper(
        lambda: user,
        lambda user: Connection.rows().filter(user=user.pk, provider=name).first(),
        lambda: connection_required(name, f"This user has not connected {name}."),
        reread=True,
    )
    return ConnectionClient(keeper)


def store(user: Any, provider: providers.Provider, granted: wire.Granted) -> None:
    values = Connection.granted(granted.tokens)
    values |= {"scope": granted.scope or " ".join(provider.scopes), "extras": granted.extras}
    row = Connection.rows().filter(user=user.pk, provider=provider.name)
    if not row.update(**values):
        try:
            with transaction.atomic(using=row.db):
                row.create(user_id=user.pk, provider=provider.name, **values)
        except IntegrityError:  # Another tab was first.
            row.update(**values)
