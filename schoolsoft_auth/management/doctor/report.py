"""Print what schoolsoft_doctor finds, with advice and without secrets or people's ids."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from django.core.management.base import CommandError

from ... import exceptions
from ...authv2 import replies
from ...authv2.steps import Step, recorded_steps
from ...exceptions import SchoolSoftError
from ..base import QuietCommand

T = TypeVar("T")

CHANGED = (
    'If SchoolSoft has changed, see the guide "When SchoolSoft changes" and SCHOOLSOFT_PROTOCOL, '
    "and report this output."
)
GATEWAY = "A 400, 401 or 403 can mean a missing header, or a refused User-Agent or client id."
# The advice to print for each kind of error. The first class that matches is used.
ADVICE = {
    exceptions.OverrideFailed: "Nothing was sent. Correct the class in SCHOOLSOFT_PROTOCOL.",
    exceptions.Unavailable: (
        "After a 429 or 5xx, wait and try again. With no answer, check SCHOOLSOFT_BASE_URL, "
        "HTTPS_PROXY and REQUESTS_CA_BUNDLE, or raise SCHOOLSOFT_TIMEOUT."
    ),
    exceptions.RouteMissing: (
        "If no step has worked, check that SCHOOLSOFT_BASE_URL does not end in a school's slug. "
        f"Then check the slug in SCHOOLSOFT_SCHOOLS and the dialect. {CHANGED}"
    ),
    exceptions.ClientRefused: (
        "Check SCHOOLSOFT_REDIRECT_URI. A new client id goes in SCHOOLSOFT_PROTOCOL's `client_ids`."
    ),
    exceptions.UnknownUser: (
        "No active student has that name there. Check the org id in SCHOOLSOFT_SCHOOLS. "
        "Guardians have no password step, so try them with --user."
    ),
    exceptions.UnexplainedRefusal: f"This may not be a wrong password. {GATEWAY} {CHANGED}",
    exceptions.InvalidCredentials: (
        "Wrong username or password, wrong org id in SCHOOLSOFT_SCHOOLS, or the school has no "
        f'password sign-in: then set SCHOOLSOFT_LOGIN_METHODS to ["browser"]. {CHANGED}'
    ),
    exceptions.WrongRole: (
        f"The account is inactive or has another role. Check SCHOOLSOFT_ROLES. {CHANGED}"
    ),
    exceptions.UnknownCookies: f"The session cookie may have a new name. {CHANGED}",
    exceptions.TokenRejected: (
        "The token gave no cookies. Check the org id in SCHOOLSOFT_SCHOOLS, and that SchoolSoft "
        f"itself is not waiting for this person to accept new terms. {CHANGED}"
    ),
    exceptions.Doubt: f"{GATEWAY} {CHANGED}",
    exceptions.ReauthenticationRequired: (
        "SchoolSoft has refused the refresh token in words that mean that it is dead, so this "
        "person must sign in again. If everyone must, check SCHOOLSOFT_PROTOCOL's `client_ids`."
    ),
    exceptions.AccessRefused: f"The school may have switched this module off. {CHANGED}",
    SchoolSoftError: (
        f"A proxy may be answering, so check SCHOOLSOFT_BASE_URL. {GATEWAY} {CHANGED}"
    ),
}
UNTRIED = {
    "password": "a sign-in with a password (--username)",
    "browser": "a sign-in on SchoolSoft's own page",
    "data": "a stored account and its data (--user)",
    "replay": "how a dead refresh token is refused (--replay)",
}


class Report:
    """Prints a line for each call, and counts the failures."""

    def __init__(self, command: QuietCommand) -> None:
        self.command = command
        self.failures = 0
        self.has_quoted = False
        self.untried = dict(UNTRIED)

    def write(self, text: str, *, is_failure: bool = False) -> None:
        """Print `text`, with "<id>" in place of each number in a path."""
        out = self.command.stderr if is_failure and self.command.is_quiet else self.command.stdout
        self.has_quoted |= "“" in text
        out.write(re.sub(r"(?<=/)[0-9]+(?![\w.])", "<id>", text))

    def fail(self, text: str) -> None:
        """Print a failure, and count it."""
        self.failures += 1
        self.write(self.command.style.ERROR(f"  FAILED. {text}"), is_failure=True)

    def attempt(self, action: Callable[[], T]) -> T | None:
        """Return the result of `action`, or print its error with advice and return None."""
        try:
            return action()
        except SchoolSoftError as error:
            advice = next(text for kind, text in ADVICE.items() if isinstance(error, kind))
            self.fail(f"{type(error).__name__}: {error}\n  {advice}")
        return None

    @contextmanager
    def calls(self, name: str, dialect: str = "-") -> Iterator[list[Step]]:
        """Print a line for each call to SchoolSoft that the block makes, even if it raises.

        `name` and `dialect` are printed if there is no reply. Yield the list of the answered steps.
        """
        steps: list[Step] = []
        previous = recorded_steps.set(steps)
        try:
            yield steps
        finally:
            recorded_steps.reset(previous)
            if not steps:
                self.write(f"{name:12} {dialect:6} --- no usable reply")
            for step in steps:
                self._print_step(step, dialect)

    def run_step(self, name: str, dialect: str, call: Callable[[], T]) -> T:
        """Return the result of `call`, and print its calls to SchoolSoft. See calls()."""
        with self.calls(name, dialect):
            return call()

    def finish(self) -> None:
        """Print what was not tried. Raise CommandError if anything has failed."""
        if not self.failures:
            has_tried_a_person = not {"password", "data"} <= set(self.untried)
            self.write("\nNo problems found." if has_tried_a_person else "\nNothing failed so far.")
        if self.has_quoted:
            self.write("SchoolSoft's own words are quoted above. Read them before you share this.")
        self.write(f"Not tried: {'; '.join(self.untried.values())}.")
        if self.failures:
            raise CommandError(f"Problems found: {self.failures}.")

    def _print_step(self, step: Step, dialect: str) -> None:
        """Print a reply's status, the time that it took, and the names of its fields."""
        response = step.response
        cookie_names = map(step.mask, replies.parse_cookies(response))
        names = ", ".join(filter(None, [step.field_names, *cookie_names]))
        if not names:
            names = "(not JSON)" if response.content and step.body is None else "-"
        milliseconds = response.elapsed.total_seconds() * 1000
        status = response.status_code
        self.write(f"{step.name:12} {dialect:6} {status} {milliseconds:5.0f} ms  {names}")
        # Print a refresh's words here, because the error for a dead grant leaves them out.
        if step.name in ("refresh", "replay") and step.words:
            self.write(f"  It says: “{step.words}”.")
        for warning in step.warnings:
            self.fail(f"{warning}\n  {CHANGED}")
