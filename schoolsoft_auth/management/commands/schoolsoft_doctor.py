import getpass
import platform
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import parse_qsl, urlsplit

import django
import requests
from django.core import checks
from django.core.management.base import BaseCommand, CommandError, CommandParser

from ... import exceptions, schools
from ...authv2 import replies
from ...authv2.steps import Service, Steps, negotiate
from ...checks import TAG
from ...conf import conf
from ...exceptions import SchoolSoftError
from ...schools import School
from ...secrecy import confidential
from ...signin import flow
from ...wire import parsing
from ...wire.pkce import Proof

T = TypeVar("T")

METHODS = {"3": "SAML", "4": "password", "11": "BankID"}
# The first that fits is shown.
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


class Command(BaseCommand):
    help = (
        "Try each step against a school, and say what fails and why. Stores nothing, and prints "
        "no secret and no personal data."
    )
    requires_system_checks = ()

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--school", help="slug or slug:orgid; default: SCHOOLSOFT_SCHOOLS")
        parser.add_argument(
            "--username", help="also sign in as this student; asks for the password"
        )

    @confidential
    def handle(self, *, school: str | None, username: str | None, **options: Any) -> None:
        self.stdout.write(f"Python {platform.python_version()}, Django {django.__version__}")
        self.check_settings()
        targets = self.targets(school)
        if username and len(targets) > 1:
            raise CommandError("Several schools are allowed. Say which with --school.")
        if username and "password" not in conf.LOGIN_METHODS:
            raise CommandError("SCHOOLSOFT_LOGIN_METHODS forbids forwarding a password.")
        self.failures = 0
        self.seen: list[requests.Response] = []
        service = Service(conf.BASE_URL, conf.TIMEOUT, self.seen.append)
        listings = self.attempt(lambda: self.step("school list", "-", service.list_schools))
        for target in targets:
            self.stdout.write(f"\n{target}")
            if listings:
                self.list_org_ids(target, listings)
            for role in conf.ROLES:
                self.list_methods(Steps(service, target, role))
        if username:
            self.attempt(lambda: self.sign_in(Steps(service, targets[0]), username))
        if self.failures:
            raise CommandError(f"Problems found: {self.failures}.")
        self.stdout.write("\nNo problems found.")

    def check_settings(self) -> None:
        found = checks.run_checks(tags=[TAG])
        for message in found:
            self.stdout.write(f"{message.id}: {message.msg} {message.hint}")
        if any(message.is_serious() for message in found):
            raise CommandError("Correct the settings first.")
        self.stdout.write(f"Settings are valid: {conf.BASE_URL}, dialect {conf.DIALECT}")

    def targets(self, text: str | None) -> list[School]:
        if not text:
            if not conf.SCHOOLS.named:
                raise CommandError("SCHOOLSOFT_SCHOOLS names no school. Say which with --school.")
            return conf.SCHOOLS.named
        chosen = schools.parse_typed(text, conf.BASE_URL)
        if not (school := chosen and conf.SCHOOLS.resolve(chosen)):
            raise CommandError("--school must be slug or slug:orgid, under SCHOOLSOFT_SCHOOLS.")
        return [school]

    def list_org_ids(self, target: School, listings: list[replies.Listing]) -> None:
        for listing in listings:
            if listing.school.slug == target.slug:
                self.stdout.write(f"  {listing.school}  {listing.name}")
        if not any(target.covers(listing.school) for listing in listings):
            self.fail(f"SchoolSoft's list has no {target}. Check SCHOOLSOFT_SCHOOLS.")

    def list_methods(self, steps: Steps) -> None:
        try:
            body = self.step("methods", "-", steps.login_methods)
        except SchoolSoftError as error:
            self.stdout.write(f"  {error} No sign-in depends on this step.")
            return
        # The shape of this reply is unrecorded, so look for the numbers wherever they are.
        numbers = sorted(set(re.findall(r"\b[0-9]{1,2}\b", str(body))), key=int)
        names = ", ".join(f"{n} ({METHODS.get(n, 'unknown')})" for n in numbers)
        self.stdout.write(f"  login methods for a {steps.role}: {names or 'none recognised'}")

    def sign_in(self, steps: Steps, username: str) -> None:
        try:
            password, proof = getpass.getpass("Password (not shown, not kept): "), Proof()
        except EOFError:
            raise CommandError("No password was given. Run this in a terminal.") from None
        if not flow.could_be_right(username, password):
            raise CommandError("The username or password is empty or too long.")

        def authorize(dialect: str) -> str:
            arguments = (dialect, username.strip(), password, proof, conf.REDIRECT_URI)
            return self.step("password", dialect, lambda: steps.authorize(*arguments))

        self.stdout.write("")
        dialect, code = negotiate(flow.dialects_for(steps.school), authorize)
        tokens = self.step("token", dialect, lambda: steps.exchange(dialect, code, proof))
        token = tokens.access_token
        cookies = self.step("cookies", dialect, lambda: steps.open_session(dialect, token))
        self.attempt(lambda: self.identify(steps, dialect, cookies))
        if tokens.refresh_token:
            self.step("refresh", dialect, lambda: steps.refresh(dialect, tokens.refresh_token))
        else:
            self.stdout.write(f"No refresh token: people sign in again after {tokens.lifetime} s.")

    def identify(self, steps: Steps, dialect: str, cookies: dict[str, str]) -> None:
        try:
            org_id = self.step("identity", dialect, lambda: steps.identify_student(cookies)).org_id
        except exceptions.RouteMissing:
            if dialect != "json":
                raise
            self.stdout.write("No identity route: accounts will be known by their username.")
            org_id = None
        if (school := School(steps.school.slug, org_id)) not in conf.SCHOOLS:
            self.fail(f"This account would be refused: SCHOOLSOFT_SCHOOLS does not have {school}.")

    def step(self, name: str, dialect: str, call: Callable[[], T]) -> T:
        """Run one call, and print its line whether it fails or not."""
        self.seen.clear()
        start = time.monotonic()
        try:
            return call()
        finally:
            milliseconds = (time.monotonic() - start) * 1000
            status = self.seen[-1].status_code if self.seen else "---"
            fields = _field_names(self.seen[-1]) if self.seen else "no usable reply"
            self.stdout.write(f"{name:12} {dialect:6} {status} {milliseconds:5.0f} ms  {fields}")

    def attempt(self, action: Callable[[], T]) -> T | None:
        try:
            return action()
        except SchoolSoftError as error:
            advice = next(text for kind, text in ADVICE.items() if isinstance(error, kind))
            self.fail(f"{type(error).__name__}: {error}\n  {advice}")
        return None

    def fail(self, text: str) -> None:
        self.failures += 1
        self.stdout.write(self.style.ERROR(f"  FAILED. {text}"))


def _field_names(response: requests.Response) -> str:
    body = parsing.decode(response.content)
    body = body[0] if isinstance(body, list) and body else body
    names = [*(body if isinstance(body, dict) else ()), *replies.cookies(response)]
    # A name that is not a plain word, or that repeats a value we sent, could be data.
    url, sent = response.request.url or "", response.request.body
    values = [v for _, v in parse_qsl(urlsplit(url).query)]
    values += (parsing.decode(sent) or {}).values() if isinstance(sent, bytes) else ()
    private = [value for value in values if value not in ("code", "refresh_token")]
    shown = [n if re.fullmatch(r"[A-Za-z_]{1,24}", n) and n not in private else "?" for n in names]
    return ", ".join(shown[:20]) or ("(not JSON)" if response.content and body is None else "-")
