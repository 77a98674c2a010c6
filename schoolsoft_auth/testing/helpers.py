"""Helpers for using the sandbox in a site's own tests.

The app's modules are imported inside functions, because pytest loads this module before Django is
set up.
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
    """A sandbox with extra methods that also change the Django site's database."""

    def sign_in(self, client: Any = None, username: str = "student") -> Any:
        """Sign a sample person in through the site's backend, and return their Django user.

        If a test client is given, log it in as that user. Raise ValueError for an unknown username.
        """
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
                attempt.server.page_url(attempt.proof, "http://testserver/"), username
            )
            user = backend.finish(None, attempt, parse_qs(urlsplit(back).query)["code"][0])
        if client is not None:
            client.force_login(user, path)
        self.calls.clear()  # Leave only the calls that the test itself goes on to cause.
        return user

    def expire_token(self, user: Any) -> None:
        """Make the user's access token expire, both in the site's database and in the sandbox."""
        from ..models import SchoolSoftAccount

        account = SchoolSoftAccount.rows().get(user=user)
        self._access.pop(account.access_token, None)
        account.row.update(expires_at=timezone.now() - timedelta(hours=2))

    def outage(self) -> None:
        """Answer every call with 503, until recover() is called."""
        self.fail()


@contextmanager
def running(**overrides: Any) -> Iterator[SiteSandbox]:
    """Yield a running sandbox, and point the SCHOOLSOFT_* settings at it during the block.

    `overrides` are further settings to override. They take precedence.
    """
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
    """A TestCase mixin that gives each test a new sandbox as `self.schoolsoft`."""

    schoolsoft: SiteSandbox
    schoolsoft_settings: Mapping[str, Any] = MappingProxyType({})

    def setUp(self) -> None:
        """Start the sandbox, and point the settings at it for the length of the test."""
        super().setUp()  # type: ignore[misc]
        self.schoolsoft = self.enterContext(running(**self.schoolsoft_settings))  # type: ignore[attr-defined]
