"""Try every step of a pupil's password sign-in for `schoolsoft_doctor --username`."""

import functools
import getpass
from collections.abc import Callable

from django.conf import settings
from django.core.management.base import CommandError

from ... import exceptions
from ...authv2.server import SchoolSoftServer, try_dialects
from ...conf import conf
from ...exceptions import SchoolSoftError
from ...http.pkce import PKCE
from ...schools import School
from ...signin import flow
from .report import Report

REPLAY_RESULTS = {
    exceptions.Doubt: (
        "in doubt. Such tokens are erased only after a week, unless you list SchoolSoft's words in "
        "SCHOOLSOFT_PROTOCOL's `dead_token_messages`. Please report this."
    ),
    exceptions.ReauthenticationRequired: "refused. Such tokens are erased at once.",
    SchoolSoftError: "a fault. Such tokens are never erased. Please report this.",
}


def try_sign_in(report: Report, server: SchoolSoftServer, username: str, replay: bool) -> None:
    """Ask for a password, and try every step of a sign-in and a refresh. Store nothing."""
    try:
        password = getpass.getpass("Password (not shown, not kept): ")
    except EOFError:
        raise CommandError("No password was given. Run this in a terminal.") from None
    if not flow.credentials_look_valid(username, password):
        raise CommandError("The username or password is empty or too long.")
    pkce = PKCE()

    def authorize(dialect: str) -> str:
        with report.calls("password", dialect):
            name = flow.normalize_username(username)
            return server.using(dialect).authorize(name, password, pkce, conf.REDIRECT_URI)

    report.write("")
    del report.untried["password"]
    dialect, code = try_dialects(flow.dialects_for(server.school), authorize)
    server = server.using(dialect)
    with report.calls("token", dialect):
        tokens = server.exchange_code(code, pkce)
    with report.calls("cookies", dialect):
        cookies = server.fetch_cookies(tokens.access_token)
    report.attempt(lambda: _identify(report, server, cookies))
    if not tokens.refresh_token:
        report.write(f"No refresh token: people sign in again after {tokens.lifetime} s.")
        return
    refresh = functools.partial(server.refresh, tokens.refresh_token)
    with report.calls("refresh", dialect):
        refresh()
    if replay:
        del report.untried["replay"]
        _replay(report, dialect, refresh)


def _identify(report: Report, server: SchoolSoftServer, cookies: dict[str, str]) -> None:
    """Identify the student. Report a failure if their school is not in SCHOOLSOFT_SCHOOLS."""
    try:
        with report.calls("identity", server.dialect):
            org_id = server.identify_student(cookies).org_id
        if org_id is None:
            return  # The step has reported the missing field, so do not blame the settings.
    except exceptions.RouteMissing:
        if server.dialect != "json":
            raise
        report.write("No identity route: accounts will be known by their username.")
        org_id = None
    school = School(server.school.slug, org_id)
    if not getattr(settings, "SCHOOLSOFT_SCHOOLS", None):
        report.write(f'To let this pupil in: SCHOOLSOFT_SCHOOLS = ["{school}"]')
    elif school not in conf.SCHOOLS:
        report.fail(f"This account would be refused: SCHOOLSOFT_SCHOOLS does not have {school}.")


def _replay(report: Report, dialect: str, refresh: Callable[[], object]) -> None:
    """Call `refresh` again with its used token, and print how the app treats the reply."""
    verdict = "accepted. A refresh token can be used again, so a lost reply costs nothing."
    with report.calls("replay", dialect) as steps:
        try:
            refresh()
        except SchoolSoftError as error:
            verdict = next(text for kind, text in REPLAY_RESULTS.items() if isinstance(error, kind))
        for step in steps:
            step.name = "replay"
            step.warnings.clear()
    report.write(f"  Our verdict: {verdict}")
