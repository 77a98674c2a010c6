"""The sandbox as a site's tests use it.

The app's modules are imported on use: pytest loads this one before Django is set up.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from types import MappingProxyType
from typing import Any
from urllib.parse import parse_qs, urlsplit

from django.conf import settings
from django.utils import timezone

from .sandbox import Sandbox


class SiteSandbox(Sandbox):
    """A sandbox that can also reach into the site."""

    def sign_in(self, client: Any = None, username: str = "student") -> Any:
        """Sign someone in through the site's backend, log `client` in as them, return the user."""
        from ..backends import get_backend
        from ..conf import conf
        from ..schools import School
        from ..signin.flow import Attempt

        person = next((person for person in self.people if person.username == username), None)
        if person is None:
            raise ValueError(f"The sandbox has no {username!r}. Add them with .add({username!r}).")
        backend, path = get_backend()
        attempt = Attempt(School(person.school, person.org_id), person.role)
        if person.role == "student" and "password" in conf.LOGIN_METHODS:
            user = backend.sign_in(None, attempt, username, person.password)
        else:
            back = self.approve(
                attempt.steps.page_url(attempt.proof, "http://testserver/"), username
            )
            user = backend.finish(None, attempt, parse_qs(urlsplit(back).query)["code"][0])
        if client is not None:
            client.force_login(user, path)
        self.calls.clear()  # A test is about the calls that follow.
        return user

    def expire_token(self, user: Any) -> None:
        """Let the user's access token run out, both on the site and here."""
        from ..models import SchoolSoftAccount

        account = SchoolSoftAccount.rows().get(user=user)
        self._access.pop(account.access_token, None)
        account.row.update(expires_at=timezone.now() - timedelta(hours=2))

    def outage(self) -> None:
        """Answer every call with 503, until `recover()`."""
        self.fail()


@contextmanager
def running(**overrides: Any) -> Iterator[SiteSandbox]:
    from django.test import override_settings

    with SiteSandbox() as sandbox:
        pointed = {
            "SCHOOLSOFT_BASE_URL": sandbox.url,
            "SCHOOLSOFT_SCHOOLS": ["sandbox"],
            "SCHOOLSOFT_ROLES": ["student", "guardian"],
            "SCHOOLSOFT_REDIRECT_URI": "eapp://login",
        }
        with override_settings(**pointed | overrides):
            if getattr(settings, "SCHOOLSOFT_DIALECT", "") == "json":
                sandbox.dialect = "json"
            yield sandbox


class SchoolSoftTestMixin:
    """Gives each test of a TestCase a new sandbox, `self.schoolsoft`, and settings to match."""

    schoolsoft: SiteSandbox
    schoolsoft_settings: Mapping[str, Any] = MappingProxyType({})

    def setUp(self) -> None:
        super().setUp()  # type: ignore[misc]
        self.schoolsoft = self.enterContext(running(**self.schoolsoft_settings))  # type: ignore[attr-defined]
