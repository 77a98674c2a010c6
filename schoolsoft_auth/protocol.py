"""The class that a site subclasses to follow a change at SchoolSoft. It does not import Django."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any


@dataclass
class StepRequest:
    """The HTTP request for one step of the protocol. Its repr() shows no secret."""

    method: str
    # The path under the school's URL, with no query.
    path: str = field(repr=False)
    # These go in a JSON body in the json dialect, unless the method is GET. Otherwise they go in
    # the query. A field or a header whose value is None is left out.
    fields: dict[str, Any] = field(default_factory=dict, repr=False)
    headers: dict[str, Any] = field(default_factory=dict, repr=False)


class AuthV2:
    """The parts of SchoolSoft's protocol that a site can change.

    Name a subclass in SCHOOLSOFT_PROTOCOL. One instance serves all threads. The steps are
    "password", "token", "cookies", "identity", "refresh", "methods" and "school list".
    """

    # The OAuth client id for each role. A role that a subclass leaves out keeps its usual id.
    client_ids: Mapping[str, str] = MappingProxyType({"student": "eApp", "guardian": "vApp"})
    # These are sent on every call to SchoolSoft, including a site's own calls for data.
    headers: Mapping[str, str] = MappingProxyType({})
    # A refresh token is erased at once if the `userMessage` that refuses it contains one of these,
    # in any case. The messages that the app already knows still count.
    dead_token_messages: Sequence[str] = ()

    def edit_request(self, step: str, request: StepRequest) -> None:
        """Change the request's `method`, `path`, `fields` or `headers` in place."""

    def edit_reply(self, step: str, body: Any) -> Any:
        """Return the decoded JSON of a successful reply, in the shape that the app expects."""
        return body
