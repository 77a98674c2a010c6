"""The client for calling an OAuth 2.0 provider as a user."""

from collections.abc import Sequence
from typing import Any

from ..accounts.users import AnyUser
from ..circuit_breaker import CircuitBreaker
from ..exceptions import SchoolSoftError
from ..redaction import hide_locals
from ..tokens.client import TokenClient
from ..tokens.loaders import JobLoader
from . import providers
from .exceptions import ConnectionRequired, NotSupported
from .models import Connection


class ConnectionClient(TokenClient[Connection]):
    """Calls one provider as one user. The client is falsy unless that user is connected.

    The methods that need a token raise ConnectionRequired if the user must connect, and
    Unavailable or ProtocolError if the provider fails.
    """

    def __bool__(self) -> bool:
        return bool(self.connection and self.connection.is_active)

    @property
    def connection(self) -> Connection | None:
        """The user's Connection, even an inactive one, or None if they have never connected."""
        return self._loader.get()

    def token(self) -> str:
        """Return a valid access token, refreshing it first if it is about to expire."""
        return self.get_grant().access_token

    async def atoken(self) -> str:
        """Return a valid access token from async code. See token()."""
        return (await self.aget_grant()).access_token

    def refresh(self, scopes: Sequence[str] | None = None) -> str:
        """Refresh the tokens now, limited to `scopes` if given, and return the access token."""
        wanted = scopes.split() if isinstance(scopes, str) else scopes or ()
        client = TokenClient(self._loader, wanted)
        return client.get_grant(rejected=self._loader.require()).access_token

    @hide_locals
    def introspect(self) -> dict[str, Any]:
        """Return the provider's RFC 7662 description of the access token.

        Raise NotSupported if the provider has no introspection endpoint.
        """
        connection = self.get_grant()
        provider = connection.server
        if not provider.introspect_url:
            raise NotSupported(f"{provider.name} has no introspection endpoint.")
        breaker = CircuitBreaker(provider.root_url)
        with connection.labelling_errors(), breaker.guard(connection.user_id):
            return provider.introspect(connection.access_token)

    def revoke(self) -> None:
        """Erase the stored tokens, then ask the provider to revoke them.

        Raise RevocationFailed if the provider does not confirm the revocation.
        """
        if connection := self._loader.load():
            connection.disconnect()

    refresh.alters_data = revoke.alters_data = True  # type: ignore[attr-defined]


def connection_for(user: AnyUser | None, name: str) -> ConnectionClient:
    """Return a client for a user and provider. Raise ImproperlyConfigured for an unknown name."""
    providers.get(name)

    def not_connected() -> SchoolSoftError:
        error = ConnectionRequired(f"This user has not connected {name}.")
        return providers.label_error(name, error)

    return ConnectionClient(JobLoader(user, Connection, not_connected, provider=name))
