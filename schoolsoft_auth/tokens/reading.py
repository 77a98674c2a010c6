"""Read the reply to a site's own call as JSON or as a download, or raise an error that says why."""

import codecs
import logging
import re
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, urljoin, urlsplit

import requests

from ..conf import conf
from ..exceptions import AccessRefused, NotJSON, ProtocolError, SchoolSoftError
from ..grants import Grant
from ..http import transport
from ..http.explaining import Explanation
from ..http.filenames import find_filename
from ..http.parsing import decode_json
from ..models import SchoolSoftAccount

# SchoolSoft redirects to these pages if a page is closed to apps, or a file is not this person's.
CLOSED_PAGE = re.compile(r"(?:right_student_app_blocked|student_not_allowed)\.jsp")
_INVALID = object()


def read_json(response: requests.Response, grant: Grant) -> Any:
    """Return the decoded body of a 200 or 204 response, or [] if there is nothing in it.

    Raise AccessRefused if the server refuses access, and ProtocolError for any other reply.
    """
    with grant.labelling_errors():
        if response.status_code not in (200, 204):
            # The hints about roles, clients and paths are for SchoolSoft's routes.
            is_schoolsoft = isinstance(grant, SchoolSoftAccount)
            hint = transport.hint_for(response) if is_schoolsoft else "That is not data"
            raise _error_for(response, grant, hint)
        if not response.content.removeprefix(codecs.BOM_UTF8).strip():
            return []
        body = decode_json(response.content, default=_INVALID)
        if body is _INVALID:
            raise NotJSON(f"{explain(response, grant)} The body is not JSON", "", 0)
        return body


def file_path(response: requests.Response, grant: Grant) -> str:
    """Return the part after /files/ of the address that a download link has redirected to.

    Raise AccessRefused if SchoolSoft refuses the file, and ProtocolError for any other reply.
    """
    if response.is_redirect:
        root = f"{conf.BASE_URL}/files/"
        with suppress(ValueError):
            url = urljoin(response.request.url or "", response.headers["Location"])
            if url.startswith(f"{root}{grant.tenant}/"):
                return transport.validate_path(url.removeprefix(root))
    raise _error_for(response, grant, "That is not a redirect to one of this school's files")


def read_file(response: transport.Response, grant: Grant) -> transport.Response:
    """Return the response if it has the file. Otherwise close it, and raise like file_path()."""
    if response.status_code in (200, 206):
        return response
    response.close()
    raise _error_for(response, grant, "That is not the file")


def explain(response: requests.Response, grant: Grant) -> str:
    """Return a description of the reply for the log. It names the school or the provider."""
    explanation = Explanation(response, grant.secrets, _name_and_signature(response))
    return f"At {grant.tenant}, {explanation}"


def _name_and_signature(response: requests.Response) -> list[str]:
    """Return the private parts of a file's address, which an error from the server may repeat."""
    url = response.request.url or ""
    if not url.startswith(f"{conf.BASE_URL}/files/"):
        return []
    values = [value for _name, value in parse_qsl(urlsplit(url).query)]
    return [find_filename("", url), *values]


def _error_for(response: requests.Response, grant: Grant, hint: str) -> SchoolSoftError:
    detail = explain(response, grant)
    is_closed = response.is_redirect and CLOSED_PAGE.search(response.headers["Location"])
    if response.status_code != 403 and not is_closed:
        return ProtocolError(f"{detail} {hint}.")
    error = AccessRefused().because(detail)
    if not is_closed:
        error.log_level = logging.WARNING  # A 403 could also be a gateway's answer to everyone.
    return error
