from collections.abc import Sequence
from typing import Any

from django.db import IntegrityError, transaction

from ..exceptions import SchoolSoftError
from ..grants import State
from ..secrecy import confidential
from ..tokens.calls import Calls
from ..tokens.credentials import Token
from ..tokens.holders import AnyUser, JobHolder
from ..tokens.outages import Outage
from . import providers, wire
from .exceptions import ConnectionRequired, NotSupported
from .models import Connection, explain


class ConnectionClient(Calls[Connection]):
    """Calls one provider as one user. It is falsy until they connect, and once they disconnect."""

    def __bool__(self) -> bool:
        return bool(self.connection and self.connection.state == State.ACTIVE)

    @property
    def connection(self) -> Connection | None:
        return self._source.holder.peek()

    def token(self) -> str:
        return self._source.get().grant.access_token

    async def atoken(self) -> str:
        return (await self._source.aget()).grant.access_token

    def refresh(self, scopes: Sequence[str] | None = None) -> str:
        """Refresh whether or not it is due, with `scopes` for fewer, and return the new token."""
        holder = self._source.holder
        token = Token(holder, scopes.split() if isinstance(scopes, str) else scopes or ())
        return token.get(rejected=holder.require()).grant.access_token

    @confidential
    def introspect(self) -> dict[str, Any]:
        connection = self._source.get().grant
        provider = providers.get(connection.provider)
        if not provider.introspect_url:
            raise NotSupported(f"{provider.name} has no introspection endpoint.")
        with connection.explaining(), Outage(provider.root_url).watch(connection.user_id):
            return wire.introspect(provider, connection.access_token)

    def revoke(self) -> None:
        """Erase the tokens and revoke them. They are erased even if RevocationFailed is raised."""
        if connection := self._source.holder.load():
            connection.disconnect()

    refresh.alters_data = revoke.alters_data = True  # type: ignore[attr-defined]


class _UserConnection(JobHolder[Connection]):
    def __init__(self, user: AnyUser | None, name: str) -> None:
        super().__init__(user, Connection, provider=name)
        self.name = name

    def missing(self) -> SchoolSoftError:
        return explain(self.name, ConnectionRequired(f"This user has not connected {self.name}."))


def connection_for(user: AnyUser | None, name: str) -> ConnectionClient:
    providers.get(name)
    return ConnectionClient(Token(_UserConnection(user, name)))


def store(user_id: Any, provider: providers.Provider, granted: wire.Granted) -> None:
    values = Connection.granted(granted.tokens)
    values |= {"scope": granted.scope or " ".join(provider.scopes), "extras": granted.extras}
    row = Connection.rows().filter(user=user_id, provider=provider.name)
    if not row.update(**values):
        try:
            with transaction.atomic(using=row.db):
                row.create(user_id=user_id, provider=provider.name, **values)
        except IntegrityError:  # Another tab was first.
            row.update(**values)
