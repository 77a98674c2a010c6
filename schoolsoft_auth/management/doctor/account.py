"""Try a stored account through the real client, for `schoolsoft_doctor --user`."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from django.contrib.auth import get_user_model
from django.core.management.base import CommandError
from django.utils import timezone

from ...authv2.replies import Child
from ...authv2.steps import Step
from ...client import SchoolSoftClient, client_for
from ...exceptions import Inactive, SchoolSoftError
from ...models import Role, SchoolSoftAccount
from ...tokens.cookies import renew_cookies
from ...tokens.reading import read_json
from .report import Report


class Route(NamedTuple):
    """A read-only data route. `client` is "web" if it takes cookies, and "api" for a token."""

    name: str
    client: str
    path: str
    params: dict[str, Any] | None = None


def find_account(username: str) -> SchoolSoftAccount:
    """Return a Django user's account. Raise CommandError if there is none that can be used."""
    lookup = {f"user__{get_user_model().USERNAME_FIELD}": username}
    account = SchoolSoftAccount.rows().select_related("user").filter(**lookup).first()
    if account is None:
        raise CommandError(
            "--user needs the Django username of someone who has a SchoolSoft account, such as "
            "engelska-student-1234. The admin shows it."
        )
    try:
        if not account.user.is_active:
            raise Inactive
        account.require_usable()
    except SchoolSoftError as error:
        raise CommandError(f"That account cannot be used. {error}") from None
    return account


def try_account(report: Report, account: SchoolSoftAccount) -> None:
    """Refresh the tokens, and then try the cookies, the identity and the data routes."""
    del report.untried["data"]
    report.write(f"\nA stored {account.role}'s account at {account.school}")
    client = client_for(account.user)
    if account.refresh_token:
        report.attempt(lambda: report.run_step("refresh", account.dialect, client.refresh))
    account.refresh_from_db()
    if account.expires_in <= 0:
        report.fail("There is no valid access token, so the other steps cannot be tried.")
        return
    if account.role == Role.STUDENT:
        _try_pupil(report, client, account, None)
        return
    identify = partial(account.server.identify_guardian, account.access_token)
    report.attempt(lambda: report.run_step("identity", account.dialect, identify))
    for number, child in enumerate(account.children, 1):
        report.write(f"Child {number}")
        _try_pupil(report, client, account, child)


def _try_pupil(
    report: Report, client: SchoolSoftClient, account: SchoolSoftAccount, child: Child | None
) -> None:
    """Fetch new cookies for a student or a guardian's child, and try their data routes."""
    renew = partial(renew_cookies, account, child)
    renewed = report.attempt(lambda: report.run_step("cookies", account.dialect, renew))
    if renewed and account.role == Role.STUDENT and account.subject.isdigit():
        identify = partial(account.server.identify_student, renewed.cookies_for(None))
        report.attempt(lambda: report.run_step("identity", account.dialect, identify))
    for route in _routes(account, child):
        if renewed or route.client == "api":
            report.attempt(partial(_try_route, report, client, child, route))


def _try_route(report: Report, client: SchoolSoftClient, child: Child | None, route: Route) -> None:
    """Print the reply of a data route. Raise SchoolSoftError if get_json() would."""
    if child:
        client = client.for_child(child.student_id)
    caller = getattr(client, route.client)
    with report.calls(route.name, f".{route.client}"):
        response = caller.get(route.path, route.params)
        grant = caller.get_grant()
        Step(route.name, response, grant.secrets)  # This adds the reply to the report.
        read_json(response, grant)


def _routes(account: SchoolSoftAccount, child: Child | None) -> Iterator[Route]:
    """Yield the routes of docs/routes.md that only read, and that the account's role can use."""
    today = timezone.now().date()
    year, week, _weekday = today.isocalendar()
    own = f"rest-api/{account.path_role}"
    dates = {"start_date": today.isoformat(), "end_date": today.isoformat()}
    yield Route("lessons", "web", f"{own}/calendar/lessons/week/{week}")
    yield Route("agenda", "web", f"{own}/calendar/lessons/agenda", dates)
    this_week = {"week": week, "year": year}
    yield Route("assignments", "web", f"{own}/ps/assignments/start-page", this_week)
    yield Route("lunch", "web", f"rest-api/lunchmenu/week/{week}")
    if child:
        place = f"parent/{account.subject}/schools/{child.org_id}"
        about = {"studentId": child.student_id, "langId": 1}
        yield Route("lunch", "api", f"eva/api/v1/schools/{child.org_id}/lunchmenu/{week}")
        yield Route("news", "api", f"eva/api/v2/{place}/news", about)
        yield Route("messages", "api", f"eva/api/v1/{place}/messages/inbox")
    elif account.subject.isdigit():
        if account.org_id is not None:
            place = f"student/{account.subject}/schools/{account.org_id}"
            yield Route("news", "api", f"eva/api/v2/{place}/news")
        if account.dialect == "json":
            yield Route("schedule", "api", f"rest-api/schedule/student/{account.subject}")
