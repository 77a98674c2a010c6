"""The command that diagnoses a site and tries SchoolSoft. Its parts are in ../doctor/."""

import platform
import re
from importlib import metadata
from typing import Any

import django
import requests
from django.conf import settings
from django.core import checks
from django.core.management.base import CommandError, CommandParser

from ... import schools
from ...authv2 import replies
from ...authv2.server import INTERNAL, SchoolSoftServer
from ...checks import SETTINGS, TAG
from ...conf import conf
from ...exceptions import SchoolSoftError
from ...models import server_for
from ...redaction import hide_locals
from ...schools import School
from ...signin import directory
from ..base import QuietCommand
from ..doctor import site
from ..doctor.account import find_account, try_account
from ..doctor.report import Report
from ..doctor.sign_in import try_sign_in

PACKAGE = "django-schoolsoft-auth"
METHODS = {"3": "SAML", "4": "password", "11": "BankID"}


def versions() -> str:
    """Return the versions that a bug report needs, starting with this package's."""
    try:
        own = metadata.version(PACKAGE)
    except metadata.PackageNotFoundError:
        own = "(not installed with pip)"
    return (
        f"{PACKAGE} {own}, Python {platform.python_version()}, Django {django.__version__}, "
        f"requests {requests.__version__}"
    )


class Command(QuietCommand):
    """Checks the site, calls SchoolSoft, and prints what fails and how to fix it."""

    help = (
        "Check the site, try each step against a school, and say what fails and why. Prints no "
        "secret, and stores nothing except with --user."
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
            "--user",
            help="also try this Django user's stored account, pupil or guardian: a refresh, "
            "cookies and the data routes. Warning: the refresh is real, and if SchoolSoft refuses "
            "it, that person must sign in again",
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
        self.report = report = Report(self)
        report.write(versions())
        if replay and not username:
            raise CommandError("--replay needs --username.")
        self.check_site()
        account = None
        if options.get("user"):
            if site.database_problem() or not self.has_schools:
                raise CommandError("--user needs a migrated database and SCHOOLSOFT_SCHOOLS.")
            account = find_account(options["user"])
            school = school or account.school
        targets = self.schools_to_check(school, must_be_allowed=bool(username))
        if username and len(targets) != 1:
            raise CommandError("Say which school with --school, as slug:orgid.")
        if username and "password" not in conf.LOGIN_METHODS:
            raise CommandError("SCHOOLSOFT_LOGIN_METHODS forbids forwarding a password.")
        list_schools = server_for(INTERNAL).list_schools
        listings = report.attempt(lambda: report.run_step("school list", "-", list_schools)) or []
        slugs = {school.slug for school in (*self.named, *(each.school for each in listings))}
        if school and listings and not (username or any(t.slug in slugs for t in targets)):
            self.search(school, listings)
            targets = []
        for target in targets:
            report.write(f"\n{target}")
            if listings:
                self.list_org_ids(target, listings)
            for role in conf.ROLES:
                self.list_methods(server_for(target, role))
        if username:
            report.attempt(lambda: try_sign_in(report, server_for(targets[0]), username, replay))
        if account:
            try_account(report, account)
        report.finish()

    def check_site(self) -> None:
        """Print the results of the local checks. Raise CommandError if a setting is invalid."""
        report = self.report
        self.has_schools = bool(getattr(settings, "SCHOOLSOFT_SCHOOLS", None))
        found = checks.run_checks(tags=[TAG])
        if not self.has_schools:
            found = [message for message in found if message.id != f"{TAG}.E001"]
            report.write("Note: SCHOOLSOFT_SCHOOLS is not set, so nobody can sign in yet.")
        serious = {m.id for m in found if m.is_serious() or m.id == f"{TAG}.W016"}
        for message in found:
            text = f"{message.id}: {message.msg} {message.hint}"
            report.write(text, is_failure=message.id in serious)
        if serious & {f"{TAG}.{number}" for number, _ in SETTINGS.values()}:
            raise CommandError("Correct the settings first.")
        report.failures += len(serious)
        self.named = conf.SCHOOLS.named if self.has_schools else []
        protocol = type(conf.PROTOCOL).__name__
        report.write(f"Asking {conf.BASE_URL}, dialect {conf.DIALECT}, protocol class {protocol}")
        for note in site.site_notes():
            report.write(f"Note: {note}")
        for fault in site.site_problems():
            report.fail(fault)

    def schools_to_check(self, text: str | None, must_be_allowed: bool) -> list[School]:
        """Return the schools to check: the one that `text` names, or all those in the settings.

        `text` is the value of --school. With `must_be_allowed`, raise CommandError if `text` cannot
        be parsed as a school, or if SCHOOLSOFT_SCHOOLS is set and does not list that school.
        """
        if not text:
            if self.named:
                return self.named
            self.report.untried["school"] = "any school (give its name, or its slug, with --school)"
            return []
        chosen = schools.parse_typed(text, conf.BASE_URL)
        allowed = conf.SCHOOLS.resolve(chosen) if chosen and self.has_schools else chosen
        if must_be_allowed and not allowed:
            raise CommandError("--school must be slug or slug:orgid, under SCHOOLSOFT_SCHOOLS.")
        school = allowed or chosen
        return [school] if school else []

    def search(self, name: str, listings: list[replies.ListedSchool]) -> None:
        """Print the schools in SchoolSoft's list whose names match `name`."""
        found = [listing for listing in listings if directory.matches(name, listing)]
        for listing in found:
            self.report.write(f"  {listing.school}  {listing.name}")
        if not found:
            self.report.fail("No school in SchoolSoft's list has that name. Try a part of it.")

    def list_org_ids(self, target: School, listings: list[replies.ListedSchool]) -> None:
        """Print the schools with `target`'s slug. Report a failure if `target` is not listed."""
        for listing in listings:
            if listing.school.slug == target.slug:
                self.report.write(f"  {listing.school}  {listing.name}")
        if not any(target.covers(listing.school) for listing in listings):
            self.report.fail(f"SchoolSoft's list has no {target}. Check SCHOOLSOFT_SCHOOLS.")

    def list_methods(self, server: SchoolSoftServer) -> None:
        """Print the login methods that a school offers for one role."""
        try:
            body = self.report.run_step("methods", "-", server.login_methods)
        except SchoolSoftError as error:
            self.report.write(f"  {error} No sign-in depends on this step.")
            return
        # The structure of this reply is unknown, so look for method numbers anywhere in it.
        numbers = sorted(set(re.findall(r"\b[0-9]{1,2}\b", str(body))), key=int)
        names = ", ".join(f"{n} ({METHODS.get(n, 'unknown')})" for n in numbers)
        self.report.write(f"  login methods for a {server.role}: {names or 'none recognised'}")
