"""The command that diagnoses a site's set-up and tries each step of a sign-in."""

import functools
import getpass
import platform
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

import django
import requests
from django.conf import settings
from django.core import checks
from django.core.management.base import BaseCommand, CommandError, CommandParser

from ... import exceptions, schools
from ...authv2 import replies
from ...authv2.server import INTERNAL, SchoolSoftServer, try_dialects
from ...checks import SETTINGS, TAG
from ...conf import conf
from ...exceptions import SchoolSoftError
from ...http.pkce import PKCE
from ...redaction import hide_locals
from ...schools import School
from ...signin import directory, flow
from .. import diagnosis

T = TypeVar("T")

METHODS = {"3": "SAML", "4": "password", "11": "BankID"}
# The advice to print for each kind of error. The first class that matches is used.
ADVICE = {
    exceptions.Unavailable: (
        "After a 429 or 5xx, wait and try again. With no answer, check SCHOOLSOFT_BASE_URL, "
        "HTTPS_PROXY and REQUESTS_CA_BUNDLE, or raise SCHOOLSOFT_TIMEOUT."
    ),
    exceptions.RouteMissing: (
        "There is no such route. Check the slug in SCHOOLSOFT_SCHOOLS, and SCHOOLSOFT_DIALECT."
    ),
    exceptions.ClientRefused: (
        "SchoolSoft refuses this client or return address. Check SCHOOLSOFT_REDIRECT_URI."
    ),
    exceptions.UnknownUser: (
        "No active student has that name there. Check the org id in SCHOOLSOFT_SCHOOLS. "
        "Guardians have no password step, so this cannot test them."
    ),
    exceptions.InvalidCredentials: (
        "Wrong username or password, wrong org id in SCHOOLSOFT_SCHOOLS, or the school has no "
        'password sign-in: then set SCHOOLSOFT_LOGIN_METHODS to ["browser"].'
    ),
    exceptions.WrongRole: (
        "This is not an active student's account. Guardians need SCHOOLSOFT_ROLES and the browser."
    ),
    exceptions.TokenRejected: "The token gave no cookies. Check the org id in SCHOOLSOFT_SCHOOLS.",
    SchoolSoftError: (
        "SchoolSoft may have changed, or a proxy may be answering for it. Check "
        "SCHOOLSOFT_BASE_URL, try the other SCHOOLSOFT_DIALECT, and report this output."
    ),
}

REPLAY_RESULTS = {
    exceptions.Doubt: "in doubt. Such tokens are erased only after a week. Please report this.",
    exceptions.ReauthenticationRequired: "refused. Such tokens are erased at once, as assumed.",
    SchoolSoftError: "a fault. Such tokens are never erased. Please report this.",
}
UNTRIED = {
    "password": "a sign-in with a password (--username)",
    "browser": "a sign-in on SchoolSoft's own page, and so any guardian's",
    "data": "fetching data",
    "replay": "how a dead refresh token is refused (--replay)",
}


class Command(BaseCommand):
    """Checks the site, calls SchoolSoft, and prints what fails and how to fix it."""

    help = (
        "Check the site, try each step against a school, and say what fails and why. Stores "
        "nothing, and prints no secret and no personal data."
    )
    requires_system_checks = ()

    def add_arguments(self, parser: CommandParser) -> None:
        """Add the command's options to the parser."""
        parser.add_argument(
            "--school",
            help="slug, slug:orgid, or a name to search for; default: SCHOOLSOFT_SCHOOLS",
        )
        parser.add_argument(
            "--username", help="also sign in as this student; asks for the password"
        )
        parser.add_argument(
            "--replay",
            action="store_true",
            help="with --username: end by sending the spent refresh token again, to see how a dead "
            "one is refused. Warning: SchoolSoft might answer by signing that pupil's apps out",
        )

    @hide_locals
    def handle(
        self, *, school: str | None, username: str | None, replay: bool, **options: Any
    ) -> None:
        """Run the checks and the calls. Raise CommandError if any of them fails."""
        self.stdout.write(f"Python {platform.python_version()}, Django {django.__version__}")
        if replay and not username:
            raise CommandError("--replay needs --username.")
        self.failures, self.replay = 0, replay
        self.untried = dict(UNTRIED)
        self.check_site()
        targets = self.schools_to_check(school, must_be_allowed=bool(username))
        if username and len(targets) != 1:
            raise CommandError("Say which school with --school, as slug:orgid.")
        if username and "password" not in conf.LOGIN_METHODS:
            raise CommandError("SCHOOLSOFT_LOGIN_METHODS forbids forwarding a password.")
        self.responses: list[requests.Response] = []
        list_schools = self.server(INTERNAL).list_schools
        listings = self.run_or_report(lambda: self.run_step("school list", "-", list_schools)) or []
        slugs = {school.slug for school in (*self.named, *(each.school for each in listings))}
        if school and listings and not (username or any(t.slug in slugs for t in targets)):
            self.search(school, listings)
            targets = []
        for target in targets:
            self.stdout.write(f"\n{target}")
            if listings:
                self.list_org_ids(target, listings)
            for role in conf.ROLES:
                self.list_methods(self.server(target, role))
        if username:
            self.run_or_report(lambda: self.sign_in(self.server(targets[0]), username))
        self.print_summary()

    def server(self, school: School, role: str = "student") -> SchoolSoftServer:
        """Return SchoolSoft's endpoints for a school, set up to record each response."""
        return SchoolSoftServer(
            conf.BASE_URL, conf.TIMEOUT, school, role, on_response=self.responses.append
        )

    def print_summary(self) -> None:
        """Print what was not tried. Raise CommandError if anything has failed."""
        if not self.failures:
            has_signed_in = "password" not in self.untried
            self.stdout.write(
                "\nNo problems found." if has_signed_in else "\nNothing failed so far."
            )
        self.stdout.write(f"Not tried: {'; '.join(self.untried.values())}.")
        if self.failures:
            raise CommandError(f"Problems found: {self.failures}.")

    def check_site(self) -> None:
        """Print the results of the local checks. Raise CommandError if a setting is invalid."""
        self.has_schools = bool(getattr(settings, "SCHOOLSOFT_SCHOOLS", None))
        found = checks.run_checks(tags=[TAG])
        if not self.has_schools:
            found = [message for message in found if message.id != f"{TAG}.E001"]
            self.stdout.write("Note: SCHOOLSOFT_SCHOOLS is not set, so nobody can sign in yet.")
        for message in found:
            self.stdout.write(f"{message.id}: {message.msg} {message.hint}")
        serious = {str(message.id) for message in found if message.is_serious()}
        if serious & {f"{TAG}.{number}" for number, _ in SETTINGS.values()}:
            raise CommandError("Correct the settings first.")
        self.failures += len(serious)
        self.named = conf.SCHOOLS.named if self.has_schools else []
        self.stdout.write(f"Asking {conf.BASE_URL}, dialect {conf.DIALECT}")
        for note in diagnosis.site_notes():
            self.stdout.write(f"Note: {note}")
        for fault in diagnosis.site_problems():
            self.fail(fault)

    def schools_to_check(self, text: str | None, must_be_allowed: bool) -> list[School]:
        """Return the schools to check: the one that `text` names, or all those in the settings.

        `text` is the value of --school. With `must_be_allowed`, raise CommandError if `text` cannot
        be parsed as a school, or if SCHOOLSOFT_SCHOOLS is set and does not list that school.
        """
        if not text:
            if self.named:
                return self.named
            self.untried["school"] = "any school (give its name, or its slug, with --school)"
            return []
        chosen = schools.parse_typed(text, conf.BASE_URL)
        allowed = conf.SCHOOLS.resolve(chosen) if chosen and self.has_schools else chosen
        if must_be_allowed and not allowed:
            raise CommandError("--school must be slug or slug:orgid, under SCHOOLSOFT_SCHOOLS.")
        return [school] if (school := allowed or chosen) else []

    def search(self, name: str, listings: list[replies.ListedSchool]) -> None:
        """Print the schools in SchoolSoft's list whose names match `name`."""
        found = [listing for listing in listings if directory.matches(name, listing)]
        for listing in found:
            self.stdout.write(f"  {listing.school}  {listing.name}")
        if not found:
            self.fail("No school in SchoolSoft's list has that name. Try a part of it.")

    def list_org_ids(self, target: School, listings: list[replies.ListedSchool]) -> None:
        """Print the schools with `target`'s slug. Report a failure if `target` is not listed."""
        for listing in listings:
            if listing.school.slug == target.slug:
                self.stdout.write(f"  {listing.school}  {listing.name}")
        if not any(target.covers(listing.school) for listing in listings):
            self.fail(f"SchoolSoft's list has no {target}. Check SCHOOLSOFT_SCHOOLS.")

    def list_methods(self, server: SchoolSoftServer) -> None:
        """Print the login methods that a school offers for one role."""
        try:
            body = self.run_step("methods", "-", server.login_methods)
        except SchoolSoftError as error:
            self.stdout.write(f"  {error} No sign-in depends on this step.")
            return
        # The structure of this reply is unknown, so look for method numbers anywhere in it.
        numbers = sorted(set(re.findall(r"\b[0-9]{1,2}\b", str(body))), key=int)
        names = ", ".join(f"{n} ({METHODS.get(n, 'unknown')})" for n in numbers)
        self.stdout.write(f"  login methods for a {server.role}: {names or 'none recognised'}")

    def sign_in(self, server: SchoolSoftServer, username: str) -> None:
        """Ask for a password, and try every step of a sign-in and a refresh. Store nothing."""
        try:
            password, pkce = getpass.getpass("Password (not shown, not kept): "), PKCE()
        except EOFError:
            raise CommandError("No password was given. Run this in a terminal.") from None
        if not flow.credentials_look_valid(username, password):
            raise CommandError("The username or password is empty or too long.")

        def authorize(dialect: str) -> str:
            arguments = (username.strip(), password, pkce, conf.REDIRECT_URI)
            return self.run_step(
                "password", dialect, lambda: server.using(dialect).authorize(*arguments)
            )

        self.stdout.write("")
        del self.untried["password"]
        dialect, code = try_dialects(flow.dialects_for(server.school), authorize)
        server = server.using(dialect)
        tokens = self.run_step("token", dialect, lambda: server.exchange_code(code, pkce))
        token = tokens.access_token
        cookies = self.run_step("cookies", dialect, lambda: server.fetch_cookies(token))
        self.run_or_report(lambda: self.identify(server, dialect, cookies))
        if not tokens.refresh_token:
            self.stdout.write(f"No refresh token: people sign in again after {tokens.lifetime} s.")
            return
        refresh = functools.partial(server.refresh, tokens.refresh_token)
        self.run_step("refresh", dialect, refresh)
        if self.replay:
            del self.untried["replay"]
            self.stdout.write(f"  Our verdict: {self.replay_result(dialect, refresh)}")

    def replay_result(self, dialect: str, refresh: Callable[[], object]) -> str:
        """Resend a used refresh token, and return text that says how the app treats the reply.

        `refresh` is the function that sends the token.
        """
        try:
            self.run_step("replay", dialect, refresh)
        except SchoolSoftError as error:
            return next(text for kind, text in REPLAY_RESULTS.items() if isinstance(error, kind))
        return "accepted. A refresh token can be used again, so a lost reply costs nothing."

    def identify(self, server: SchoolSoftServer, dialect: str, cookies: dict[str, str]) -> None:
        """Identify the student. Report a failure if their school is not in SCHOOLSOFT_SCHOOLS."""
        try:
            org_id = self.run_step(
                "identity", dialect, lambda: server.identify_student(cookies)
            ).org_id
        except exceptions.RouteMissing:
            if dialect != "json":
                raise
            self.stdout.write("No identity route: accounts will be known by their username.")
            org_id = None
        school = School(server.school.slug, org_id)
        if not self.has_schools:
            self.stdout.write(f'To let this pupil in: SCHOOLSOFT_SCHOOLS = ["{school}"]')
        elif school not in conf.SCHOOLS:
            self.fail(f"This account would be refused: SCHOOLSOFT_SCHOOLS does not have {school}.")

    def run_step(self, name: str, dialect: str, call: Callable[[], T]) -> T:
        """Return the result of `call`, and print a line about the step even if `call` raises.

        The line shows the HTTP status, the time taken and the names of the reply's fields.
        """
        self.responses.clear()
        start = time.monotonic()
        try:
            return call()
        finally:
            milliseconds = (time.monotonic() - start) * 1000
            status = self.responses[-1].status_code if self.responses else "---"
            fields = (
                diagnosis.field_names(self.responses[-1]) if self.responses else "no usable reply"
            )
            self.stdout.write(f"{name:12} {dialect:6} {status} {milliseconds:5.0f} ms  {fields}")

    def run_or_report(self, action: Callable[[], T]) -> T | None:
        """Return the result of `action`, or print its error with advice and return None."""
        try:
            return action()
        except SchoolSoftError as error:
            advice = next(text for kind, text in ADVICE.items() if isinstance(error, kind))
            self.fail(f"{type(error).__name__}: {error}\n  {advice}")
        return None

    def fail(self, text: str) -> None:
        """Print a failure, and count it."""
        self.failures += 1
        self.stdout.write(self.style.ERROR(f"  FAILED. {text}"))
