"""HTTP verbs that add a grant's credentials, and replace them once if they are turned down."""

import functools
from typing import Any, Generic

import requests
from django.views.decorators.debug import sensitive_variables
from requests.utils import rewind_body

from ..authv2.dialects import bearer
from ..conf import conf
from ..exceptions import Unavailable
from ..storage import threads
from ..wire import transport
from . import renewal
from .holders import Keeper
from .lease import G


class Call:
    """One request, built from the arguments of `requests.request()`, that can be sent again."""

    def __init__(self, method: str, path: str, arguments: dict[str, Any]) -> None:
        self.method, self.path, self.arguments = method, transport.confine(path), arguments
        arguments.pop("allow_redirects", None)
        names = ("stream", "verify", "cert", "proxies")
        self.options = {name: arguments.pop(name) for name in names if name in arguments}
        timeout = arguments.pop("timeout", None) or conf.TIMEOUT
        parts = timeout if isinstance(timeout, tuple) else (timeout,)
        self.timeout = sum(part or conf.TIMEOUT for part in parts)
        self.request: requests.PreparedRequest | None = None

    def send(self, root_url: str, credentials: dict[str, str]) -> requests.Response:
        if self.request is None:
            self.request = transport.prepare(self.method, root_url + self.path, **self.arguments)
        elif not isinstance(self.request.body, str | bytes | None):
            try:
                rewind_body(self.request)
            except requests.exceptions.UnrewindableBodyError:
                raise Unavailable("The body cannot be sent again with new credentials.") from None
        if "Cookie" in credentials and (own := self.request.headers.get("Cookie")):
            credentials = {"Cookie": f"{credentials['Cookie']}; {own!s}"}
        response = transport.send(
            self.request,
            credentials=credentials,
            timeout=self.timeout,
            limit=transport.DATA_LIMIT,
            **self.options,
        )
        if transport.is_outage(response):
            response.close()
            raise Unavailable(f"The server answered {response.status_code}.")
        return response


class Line(Generic[G]):
    """Calls with the Bearer token. The first four methods are what a cookie line replaces."""

    def __init__(self, keeper: Keeper[G]) -> None:
        self._keeper = keeper

    def _ready(self, grant: G) -> G:
        return self._keeper.with_token(grant)

    def _credentials(self, grant: G) -> dict[str, str]:
        return bearer(grant.access_token)

    def _is_rejection(self, response: requests.Response) -> bool:
        return response.status_code == 401

    def _replace(self, rejected: G, grant: G) -> G:
        if grant.access_token != rejected.access_token:
            return self._ready(grant)
        return renewal.after_rejection(grant)

    def _send(self, call: Call, grant: G) -> requests.Response:
        return call.send(grant.root_url, self._credentials(grant))

    @sensitive_variables()
    def request(self, method: str, path: str, **arguments: Any) -> requests.Response:
        call = Call(method, path, arguments)
        grant = self._keeper.use(self._ready)
        response = self._send(call, grant)
        if self._is_rejection(response):
            response.close()
            grant = self._keeper.use(functools.partial(self._replace, grant))
            response = self._send(call, grant)
        return response

    @sensitive_variables()
    async def arequest(self, method: str, path: str, **arguments: Any) -> requests.Response:
        call = Call(method, path, arguments)
        grant = await self._keeper.ause(self._ready)
        response = await threads.run(lambda: self._send(call, grant))
        if self._is_rejection(response):
            response.close()
            grant = await self._keeper.ause(functools.partial(self._replace, grant))
            response = await threads.run(lambda: self._send(call, grant))
        return response

    def get(self, path: str, params: Any = None, **arguments: Any) -> requests.Response:
        return self.request("GET", path, params=params, **arguments)

    def post(self, path: str, data: Any = None, **arguments: Any) -> requests.Response:
        return self.request("POST", path, data=data, **arguments)

    def put(self, path: str, data: Any = None, **arguments: Any) -> requests.Response:
        return self.request("PUT", path, data=data, **arguments)

    def delete(self, path: str, **arguments: Any) -> requests.Response:
        return self.request("DELETE", path, **arguments)

    async def aget(self, path: str, params: Any = None, **arguments: Any) -> requests.Response:
        return await self.arequest("GET", path, params=params, **arguments)

    async def apost(self, path: str, data: Any = None, **arguments: Any) -> requests.Response:
        return await self.arequest("POST", path, data=data, **arguments)

    async def aput(self, path: str, data: Any = None, **arguments: Any) -> requests.Response:
        return await self.arequest("PUT", path, data=data, **arguments)

    async def adelete(self, path: str, **arguments: Any) -> requests.Response:
        return await self.arequest("DELETE", path, **arguments)
