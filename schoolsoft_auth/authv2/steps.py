"""One answered call to SchoolSoft, which adds a description of the reply to errors and warnings."""

import logging
from collections.abc import Iterable
from contextvars import ContextVar
from typing import Self

import requests

from ..exceptions import SchoolSoftError
from ..http.explaining import Explanation
from ..http.parsing import lookup
from ..http.transport import describe_reply

logger = logging.getLogger("schoolsoft_auth")

# The schoolsoft_doctor command sets this to a list, and each new Step is then added to that list.
recorded_steps: ContextVar[list["Step"]] = ContextVar("schoolsoft_auth.steps")


class Step(Explanation):
    """The reply to one step of the protocol.

    Use it as a context manager around the code that reads the reply. An error from that code then
    says what the reply was like, which is what a site's owner needs when SchoolSoft has changed.
    """

    def __init__(
        self,
        name: str,
        response: requests.Response,
        secrets: Iterable[str],
        typed: Iterable[str] = (),
    ) -> None:
        super().__init__(response, secrets, typed)
        self.name = name
        self.warnings: list[str] = []
        seconds = response.elapsed.total_seconds()
        logger.debug("At the %s step, %s (%.3f s)", name, describe_reply(response), seconds)
        recorded_steps.get([]).append(self)

    def __str__(self) -> str:
        return f"At the {self.name} step, {super().__str__()}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, SchoolSoftError):
            # An error's text may be just its message for the visitor, which adds nothing here.
            conclusion = "" if str(error) == error.message else str(error)
            error.because(f"{self} {conclusion}".strip())
            error.schoolsoft_says = self.words_for_visitor

    def warn(self, conclusion: str) -> None:
        """Log a warning about a reply that could be used, but suggests a change at SchoolSoft."""
        self.warnings.append(f"{self} {conclusion}")
        logger.warning("%s", self.warnings[-1])

    def warn_if_missing(self, *names: str) -> None:
        """Log a warning if the reply lacks any of these fields. A dot leads to an inner field."""
        missing = [name for name in names if lookup(self.body, *name.split(".")) is None]
        if missing:
            self.warn(f"It has no {' or '.join(missing)}.")
