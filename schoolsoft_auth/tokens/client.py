"""The HTTP client that sends a user's Bearer token, and refreshes it when it expires."""

import time
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import requests

from ..authv2.dialects import bearer_header
from ..exceptions import Doubt, ProtocolError, SchoolSoftError, Unavailable
from ..grants import G
from ..redaction import hide_locals
from ..storage import threads
from . import doubt, reading
from .loaders import GrantLoader
from .refresh import TOKENS, refresh
from .request import DataRequest


class Sent(NamedTuple, Generic[G]):
    """A response, and the grant whose credentials were sent to get it."""

    response: requests.Response
    grant: G


class TokenClient(Generic[G]):
    """Makes HTTP calls with a user's access token.

    `request.schoolsoft.api` and `.web` are instances of its subclasses. CookieClient overrides the
    methods that are specific to Bearer tokens, to send session cookies instead.
    """

    def __init__(self, loader: GrantLoader[G], scopes: Sequence[str] = ()) -> None:
        self._loader = loader
        self._scopes = scopes

    @hide_locals
    def request(self, method: str, path: str, **arguments: Any) -> requests.Response:
        """Send a request with the arguments of `requests.request()`, and return the response.

        If the server rejects the credentials, renew them and send the request once more.

        Raise Unavailable if the server is down, and ValueError if `path` could lead outside the
        school's URL. Exceptions from get_grant() propagate.
        """
        return self._send(method, path, arguments).response

    @hide_locals
    async def arequest(self, method: str, path: str, **arguments: Any) -> requests.Response:
        """Send a request from async code, and return the response. See request()."""
        return (await self._asend(method, path, arguments)).response

    @hide_locals
    def get_json(self, path: str, params: Any = None, **arguments: Any) -> Any:
        """Send a GET request, and return the decoded JSON, or [] if there is nothing to show.

        Raise NotAllowed if the server refuses access, and ProtocolError for any other reply that
        is not data. See request() for the other exceptions.
        """
        sent = self._send("GET", path, arguments | {"params": params, "stream": False})
        return reading.read_json(sent.response, sent.grant)

    @hide_locals
    async def aget_json(self, path: str, params: Any = None, **arguments: Any) -> Any:
        """Send a GET request from async code, and return the decoded JSON. See get_json()."""
        sent = await self._asend("GET", path, arguments | {"params": params, "stream": False})
        return reading.read_json(sent.response, sent.grant)

    def get(self, path: str, params: Any = None, **arguments: Any) -> requests.Response:
        """Send a GET request, and return the response. See request() for the exceptions."""
        return self.request("GET", path, params=params, **arguments)

    def post(self, path: str, data: Any = None, **arguments: Any) -> requests.Response:
        """Send a POST request, and return the response. See request() for the exceptions."""
        return self.request("POST", path, data=data, **arguments)

    def put(self, path: str, data: Any = None, **arguments: Any) -> requests.Response:
        """Send a PUT request, and return the response. See request() for the exceptions."""
        return self.request("PUT", path, data=data, **arguments)

    def patch(self, path: str, data: Any = None, **arguments: Any) -> requests.Response:
        """Send a PATCH request, and return the response. See request() for the exceptions."""
        return self.request("PATCH", path, data=data, **arguments)

    def delete(self, path: str, **arguments: Any) -> requests.Response:
        """Send a DELETE request, and return the response. See request() for the exceptions."""
        return self.request("DELETE", path, **arguments)

    async def aget(self, path: str, params: Any = None, **arguments: Any) -> requests.Response:
        """Send a GET request from async code, and return the response. See request()."""
        return await self.arequest("GET", path, params=params, **arguments)

    async def apost(self, path: str, data: Any = None, **arguments: Any) -> requests.Response:
        """Send a POST request from async code, and return the response. See request()."""
        return await self.arequest("POST", path, data=data, **arguments)

    async def aput(self, path: str, data: Any = None, **arguments: Any) -> requests.Response:
        """Send a PUT request from async code, and return the response. See request()."""
        return await self.arequest("PUT", path, data=data, **arguments)

    async def apatch(self, path: str, data: Any = None, **arguments: Any) -> requests.Response:
        """Send a PATCH request from async code, and return the response. See request()."""
        return await self.arequest("PATCH", path, data=data, **arguments)

    async def adelete(self, path: str, **arguments: Any) -> requests.Response:
        """Send a DELETE request from async code, and return the response. See request()."""
        return await self.arequest("DELETE", path, **arguments)

    @hide_locals
    def get_grant(self, rejected: G | None = None) -> G:
        """Return the user's grant, first renewing credentials that are missing or about to expire.

        If the server has just refused a grant's credentials, pass that grant as `rejected`. This
        forces a renewal.

        Raise ReauthenticationRequired if the user must sign in again. Raise NotAllowed if the user
        is inactive, or if the settings no longer list their school, role or provider. Raise
        Unavailable or ProtocolError if the renewal fails and the old credentials cannot be used.
        """
        grant = self._loader.require()
        if rejected or self._should_renew(grant):
            grant = self._renew_or_fall_back(rejected or grant, may_fall_back=not rejected)
        self._loader.mark_response_private()
        return grant

    @hide_locals
    async def aget_grant(self, rejected: G | None = None) -> G:
        """Return the user's grant from async code. See get_grant()."""
        grant = await self._loader.arequire()
        if rejected or self._should_renew(grant):
            # Run the whole renewal in one thread. If the HTTP call and the database write were
            # awaited separately, cancelling the task between them would lose the new token.
            grant = await threads.run_with_database(
                grant.row.db, self._renew_or_fall_back, rejected or grant, not rejected
            )
        self._loader.mark_response_private()
        return grant

    def _send(self, method: str, path: str, arguments: dict[str, Any]) -> Sent[G]:
        """Send a request, and once more with new credentials if the server rejects them."""
        request = self._build_request(method, path, arguments)
        started = time.time()
        grant = self.get_grant()
        response = request.send(grant, self._headers(grant))
        if self._changes_doubt(response, grant):
            doubt.update(grant, was_accepted=response.ok)
        if self._is_rejected(response, grant):
            response.close()
            self._loader.raise_failure_since(self._lock_key(grant), started)
            grant = self.get_grant(rejected=grant)
            response = request.send(grant, self._headers(grant))
        return Sent(response, grant)

    async def _asend(self, method: str, path: str, arguments: dict[str, Any]) -> Sent[G]:
        request = self._build_request(method, path, arguments)
        started = time.time()
        grant = await self.aget_grant()
        response = await threads.run(request.send, grant, self._headers(grant))
        if self._changes_doubt(response, grant):
            await threads.run_with_database(grant.row.db, doubt.update, grant, response.ok)
        if self._is_rejected(response, grant):
            response.close()
            self._loader.raise_failure_since(self._lock_key(grant), started)
            grant = await self.aget_grant(rejected=grant)
            response = await threads.run(request.send, grant, self._headers(grant))
        return Sent(response, grant)

    def _should_renew(self, grant: G) -> bool:
        """Return whether to renew the credentials before using them.

        For a minute after a failed renewal, return False if the old credentials may still work.
        """
        return self._is_due(grant) and not (
            self._may_still_work(grant) and self._loader.failed_recently(self._lock_key(grant))
        )

    def _renew_or_fall_back(self, stale: G, may_fall_back: bool) -> G:
        """Renew the credentials in the grant `stale`, and return the updated grant.

        If the renewal fails, return `stale` provided that `may_fall_back` is True, the error is
        temporary, and the old credentials may still work. Otherwise raise the error.
        """
        try:
            with self._loader.in_request():
                renewed = self._renew(stale)
            self._loader.grant = renewed
            return renewed
        except SchoolSoftError as error:
            # The failed renewal has changed the row. Reload it now, because an async view that
            # reads the account later cannot run a query.
            self._loader.grant = stale.row.select_related("user").first()
            is_temporary = isinstance(error, Unavailable | ProtocolError | Doubt)
            if not (may_fall_back and is_temporary and self._may_still_work(stale)):
                raise
            failure = error
        self._loader.record_failure(self._lock_key(stale), failure)
        return stale

    # The methods below are specific to Bearer tokens. CookieClient overrides them.

    def _build_request(self, method: str, path: str, arguments: dict[str, Any]) -> DataRequest:
        return DataRequest(method, path, arguments)

    def _headers(self, grant: G) -> dict[str, str]:
        return bearer_header(grant.access_token)

    def _is_rejected(self, response: requests.Response, grant: G) -> bool:
        return response.status_code == 401

    def _changes_doubt(self, response: requests.Response, grant: G) -> bool:
        """Return whether the response should set or clear the grant's "in doubt" mark.

        The mark means that the access token may be invalid. A rejection sets the mark, and a later
        success clears it. This applies only if there is no refresh token, because otherwise a
        refresh would show whether the grant still works.
        """
        is_success = 200 <= response.status_code < 300
        is_conclusive = is_success or self._is_rejected(response, grant)
        return is_conclusive and doubt.needs_update(grant, was_accepted=is_success)

    def _is_due(self, grant: G) -> bool:
        return grant.needs_refresh

    def _may_still_work(self, grant: G) -> bool:
        return grant.expires_in > 0

    def _lock_key(self, grant: G) -> str:
        return TOKENS

    def _renew(self, stale: G) -> G:
        return refresh(stale, self._scopes).grant
