"""HTTP verbs that add a grant's credentials, and replace them once if they are turned down."""

from typing import Any, Generic

import requests
from requests.utils import rewind_body

from ..conf import conf
from ..exceptions import Unavailable
from ..grants import G, Grant
from ..secrecy import confidential
from ..storage import threads
from ..wire import transport
from .credentials import Credentials, Source
from .outages import Outage


class Calls(Generic[G]):
    """What `.api` and `.web` are."""

    def __init__(self, source: Source[G]) -> None:
        self._source = source

    @confidential
    def request(self, method: str, path: str, **arguments: Any) -> requests.Response:
        call = Call(method, path, arguments, self._source.download(path))
        credentials = self._source.get()
        response = call.send(credentials)
        if self._source.is_rejection(response, credentials.grant):
            response.close()
            response = call.send(self._source.get(rejected=credentials.grant))
        return response

    @confidential
    async def arequest(self, method: str, path: str, **arguments: Any) -> requests.Response:
        call = Call(method, path, arguments, self._source.download(path))
        credentials = await self._source.aget()
        response = await threads.run(call.send, credentials)
        if self._source.is_rejection(response, credentials.grant):
            response.close()
            credentials = await self._source.aget(rejected=credentials.grant)
            response = await threads.run(call.send, credentials)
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


class Call:
    """One request, built from the arguments of `requests.request()`, that can be sent again."""

    def __init__(
        self, method: str, path: str, arguments: dict[str, Any], download: str | None
    ) -> None:
        self.method, self.arguments, self.is_download = method, arguments, download is not None
        self.path = transport.confine(download or path)
        arguments.pop("allow_redirects", None)
        names = ("stream", "verify", "cert", "proxies")
        self.options = {name: arguments.pop(name) for name in names if name in arguments}
        timeout = arguments.pop("timeout", None) or conf.TIMEOUT
        parts = timeout if isinstance(timeout, tuple) else (timeout,)
        self.timeout = sum(part or conf.TIMEOUT for part in parts)
        self.request: requests.PreparedRequest | None = None

    def url(self, grant: Grant) -> str:
        if not self.is_download:
            return grant.root_url + self.path
        if not self.path.startswith(f"{grant.tenant}/"):
            raise ValueError("A download must stay under its own school: /files/<slug>/.")
        return f"{conf.BASE_URL}/files/{self.path}"

    def send(self, credentials: Credentials[G]) -> requests.Response:
        with credentials.grant.explaining():
            return self._send(credentials.grant, credentials.headers)

    def _send(self, grant: Grant, headers: dict[str, str]) -> requests.Response:
        if self.request is None:
            self.request = transport.prepare(self.method, self.url(grant), **self.arguments)
        elif not isinstance(self.request.body, str | bytes | None):
            try:
                rewind_body(self.request)
            except requests.exceptions.UnrewindableBodyError:
                raise Unavailable("The body cannot be sent again with new credentials.") from None
        if "Cookie" in headers and (own := self.request.headers.get("Cookie")):
            headers = {"Cookie": f"{headers['Cookie']}; {own!s}"}
        with Outage(grant.root_url).watch(grant.user_id, self.timeout):
            response = transport.send(
                self.request,
                credentials=headers,
                timeout=self.timeout,
                limit=transport.DATA_LIMIT,
                **self.options,
            )
        if transport.is_outage(response):
            response.close()
            raise Unavailable(f"The server answered {response.status_code}.")
        return response
