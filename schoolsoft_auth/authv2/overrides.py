"""Apply a site's subclass of AuthV2, in such a way that a mistake in it costs no token.

The text of an exception from the site's code is never passed on, because it could hold a secret.
"""

import dataclasses
import json
import logging
from collections.abc import Collection
from urllib.parse import unquote

from ..exceptions import OverrideFailed
from ..http import parsing, transport
from ..protocol import AuthV2, StepRequest

logger = logging.getLogger("schoolsoft_auth")


def edited_request(
    protocol: AuthV2, step: str, original: StepRequest, credentials: Collection[str]
) -> StepRequest:
    """Return a copy of a request with the site's headers and changes.

    Raise OverrideFailed if edit_request() raises, or leaves a request that must not be sent.
    """
    headers = {**protocol.headers, **original.headers}
    request = dataclasses.replace(original, fields=dict(original.fields), headers=headers)
    try:
        protocol.edit_request(step, request)
        problem = "" if request == original else _problem_with(request, original, credentials)
    except Exception as error:
        problem = f"raised {type(error).__name__}"
    if problem:
        raise OverrideFailed(f"At the {step} step, SCHOOLSOFT_PROTOCOL's edit_request() {problem}.")
    return request


def _problem_with(request: StepRequest, original: StepRequest, credentials: Collection[str]) -> str:
    """Return what is wrong with an edited request, or "" if it can be sent."""
    try:
        request.path = transport.validate_path(request.path)
    except ValueError:
        return "gave a path that is not under the school's address"
    if "?" in request.path or "#" in request.path:
        return "gave a path with a query, which belongs in `fields`"
    # Paths are logged. A very short password is not looked for, since it could match by chance.
    path = unquote(request.path)
    if any(len(each) > 3 and each in path and each not in original.path for each in credentials):
        return "put a credential in the path"
    if not transport.TOKEN.fullmatch(request.method):
        return "gave an invalid method"
    request.method = request.method.upper()
    if not all(transport.is_valid_header(*header) for header in request.headers.items()):
        return "gave an invalid header"
    try:
        values = [*request.fields.values(), *map(str, request.headers.values())]
        sent = json.dumps(values, allow_nan=False)
    except (TypeError, ValueError):
        return "gave a field that is not a JSON value"
    # SchoolSoft might refuse a refresh with no token in the words that erase the stored one.
    token = original.fields.get("refreshToken", "")
    if json.dumps(token)[1:-1] not in sent:
        return "dropped the refresh token"
    return ""


def edit_response(protocol: AuthV2, step: str, response: transport.Response) -> None:
    """Replace the body of a successful JSON response with what edit_reply() returns.

    If that method fails, log that and keep the body, because it may hold the only refresh token.
    """
    if type(protocol).edit_reply is AuthV2.edit_reply:
        return
    body = parsing.success_body(response)
    if body is None:
        return
    try:
        edited = protocol.edit_reply(step, body)
        content = json.dumps(edited).encode()
    except Exception as error:
        problem = f"raised {type(error).__name__}"
    else:
        problem = _problem_with_reply(json.loads(content), parsing.success_body(response))
        if not problem:
            response.replace_body(content)
            return
    logger.warning(
        "At the %s step, SCHOOLSOFT_PROTOCOL's edit_reply() %s. The reply is read as it came.",
        step,
        problem,
    )


def _problem_with_reply(edited: object, original: object) -> str:
    if edited is None:
        return "returned None"
    if parsing.find_refresh_token(original) not in ("", parsing.find_refresh_token(edited)):
        return "dropped the refresh token"
    return ""
