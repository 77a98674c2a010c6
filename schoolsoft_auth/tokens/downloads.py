"""The HTTP client for SchoolSoft, which can also follow a download link to its file."""

import asyncio
import time
from collections.abc import Iterator
from typing import Any

from ..authv2.replies import leads_to_login
from ..http.transport import Response
from ..models import SchoolSoftAccount
from ..redaction import hide_locals
from ..storage import threads
from . import reading
from .client import Sent, TokenClient
from .request import DownloadRequest, total_seconds

# SchoolSoft can redirect to a large file before the file is there. The link is then asked again
# after each of these pauses, but not later than LAST_TRY after the first time. All are in seconds.
PAUSES = (0.5, 1.5, 3.0)
LAST_TRY = 6


class DownloadClient(TokenClient[SchoolSoftAccount]):
    """A TokenClient that also downloads files. `request.schoolsoft.api` is one of these."""

    @hide_locals
    def download(self, path: str, params: Any = None, **arguments: Any) -> Response:
        """Follow a download link's redirect to the school's files, and return the file's response.

        The response has a `filename`. If the file is not ready, try again for about five seconds.

        Raise NotAllowed if SchoolSoft refuses the file, and ProtocolError if the link leads to
        anything else, such as a maintenance page. See request() for the other exceptions.
        """
        for pause in _pauses(arguments.get("timeout")):
            time.sleep(pause)
            link = self._send("GET", path, arguments | {"params": params, "stream": False})
            file = self._fetch_file(link, arguments)
            if not _may_come_later(file):
                break
            file.close()
        return reading.read_file(file, link.grant)

    @hide_locals
    async def adownload(self, path: str, params: Any = None, **arguments: Any) -> Response:
        """Return a file's response from async code. See download()."""
        for pause in _pauses(arguments.get("timeout")):
            await asyncio.sleep(pause)
            link = await self._asend("GET", path, arguments | {"params": params, "stream": False})
            file = await threads.run(self._fetch_file, link, arguments)
            if not _may_come_later(file):
                break
            file.close()
        return reading.read_file(file, link.grant)

    def _fetch_file(self, link: Sent[SchoolSoftAccount], arguments: dict[str, Any]) -> Response:
        """Fetch the file that `link` has redirected to.

        This does not use _send(), because a file's 401 says nothing about the user's credentials.
        """
        path = reading.file_path(link.response, link.grant)
        request = DownloadRequest("GET", path, dict(arguments))
        return request.send(link.grant, self._file_headers(link.grant))

    def _file_headers(self, account: SchoolSoftAccount) -> dict[str, str]:
        """Return no credentials, because the file's address is signed."""
        return {}


def _pauses(timeout: Any) -> Iterator[float]:
    """Yield the number of seconds to wait before each try, while there is time for another."""
    deadline = time.monotonic() + min(LAST_TRY, total_seconds(timeout))
    yield 0
    for pause in PAUSES:
        if time.monotonic() + pause > deadline:
            return
        yield pause


def _may_come_later(file: Response) -> bool:
    """Return whether the file may not be ready yet, or its address may have expired."""
    return file.status_code in (401, 404) or leads_to_login(file)
