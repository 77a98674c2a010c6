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

from asgiref.sync import sync_to_async
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.utils import timezone
from django.utils.asyncio import async_unsafe

from .samples import Person
from .sandbox import Sandbox


class SiteSandbox(Sandbox):
    """A sandbox with extra methods that also change the Django site's database."""

    @async_unsafe("In an async test, use `await schoolsoft.asign_in(...)`.")
    def sign_in(self, client: Any = None, username: str | Person = "student") -> Any:
        """Sign a sample person in through the site's backend, and return their Django user.

        If a test client is given, log it in as that user. `username` may also be a person from
        add(). Raise ValueError for someone unknown, TypeError if the person is passed as `client`,
        and NotAllowed if the settings do not allow their school or role.
        """
        from ..backends import get_backend
        from ..conf import conf
        from ..schools import School
        from ..signin.flow import Attempt

        if isinstance(client, str | Person):
            raise TypeError("The test client comes first. Without one, write username=...")
        person = self._get_person(username)
        self._follow_dialect()
        backend, path = get_backend()
        attempt = Attempt(School(person.school, person.org_id), person.role)
        if person.role == "student" and "password" in conf.LOGIN_METHODS:
            user = backend.sign_in(None, attempt, person.username, person.password)
        else:
            page = attempt.server.page_url(attempt.proof, "http://testserver/")
            code = parse_qs(urlsplit(self.approve(page, person)).query)["code"][0]
            user = backend.finish(None, attempt, code)
        if client is not None:
            client.force_login(user, path)
        # Forget the sign-in's own calls, so that the test sees only the calls that it causes.
        self.calls.clear()
        return user

    async def asign_in(self, client: Any = None, username: str | Person = "student") -> Any:
        """Sign a sample person in from an async test, and return their user. See sign_in()."""
        return await sync_to_async(self.sign_in)(client, username)

    @async_unsafe("In an async test, use `await schoolsoft.aexpire_token(user)`.")
    def expire_token(self, user: Any) -> None:
        """Make the user's access token expire, both in the site's database and in the sandbox.

        `user` is the Django user that sign_in() returned. Raise TypeError if it is a username or a
        Person.
        """
        from ..models import SchoolSoftAccount

        if isinstance(user, str | Person):
            raise TypeError("Pass the Django user that sign_in() returned.")
        account = SchoolSoftAccount.rows().get(user=user)
        self._access.pop(account.access_token, None)
        account.row.update(expires_at=timezone.now() - timedelta(hours=2))

    async def aexpire_token(self, user: Any) -> None:
        """Make the user's access token expire from an async test. See expire_token()."""
        await sync_to_async(self.expire_token)(user)

    def outage(self) -> None:
        """Answer every call with 503, until recover() is called."""
        self.fail()

    def _get_person(self, who: str | Person) -> Person:
        if isinstance(who, Person):
            if who not in self.people:
                raise ValueError(f"{who.username!r} was not added to this test's sandbox.")
            return who
        for person in self.people:
            if person.username == who:
                return self._find(person.school, who) or person
        raise ValueError(f"The sandbox has no {who!r}. Add them with .add({who!r}).")

    def _follow_dialect(self) -> None:
        """Switch the sandbox to the "json" dialect if SCHOOLSOFT_DIALECT is "json"."""
        if getattr(settings, "SCHOOLSOFT_DIALECT", "") == "json":
            self.dialect = "json"

    def _follow_schools(self, setting: str = "SCHOOLSOFT_SCHOOLS", **signal: Any) -> None:
        """Move the sample people to the first school in SCHOOLSOFT_SCHOOLS, if theirs is not in it.

        This receives `setting_changed`. It does nothing after the first sign-in, so that a test can
        remove a signed-in user's school from the setting.
        """
        from ..conf import conf

        if setting != "SCHOOLSOFT_SCHOOLS" or self.secrets:
            return
        try:
            allowed = conf.SCHOOLS
        except ImproperlyConfigured:
            # Ignore an invalid SCHOOLSOFT_SCHOOLS here. The app raises the same error later, when
            # the test runs code that reads the setting.
            return
        slugs = [school.slug for school in allowed.named]
        if allowed.is_open or not slugs or self.student.school in slugs:
            return
        slug = slugs[0]
        org_ids = [s.org_id for s in allowed.named if s.slug == slug and s.org_id is not None]
        org_ids = org_ids[:2] or [1, 2]
        old_slug, old_org_id = self._home
        self._home = slug, org_ids[0]
        for person in self.people:
            if person.school == old_slug:
                person.school = slug
                person.org_id = org_ids[0] if person.org_id == old_org_id else org_ids[-1]
        self.sibling.org_id = org_ids[-1]
        listed = [school[1:] for school in self.schools]
        self.schools += [("Sample School", slug, n) for n in org_ids if (slug, n) not in listed]


@contextmanager
def serving() -> Iterator[tuple[SiteSandbox, dict[str, Any]]]:
    """Yield a running sandbox, and the settings that the caller must apply to point the site at it.

    If a test overrides SCHOOLSOFT_SCHOOLS, the sample people move to a school that it lists.
    """
    with SiteSandbox() as sandbox:
        pointed = {
            "SCHOOLSOFT_BASE_URL": sandbox.url,
            "SCHOOLSOFT_SCHOOLS": ["sandbox"],
            "SCHOOLSOFT_ROLES": ["student", "guardian"],
            "SCHOOLSOFT_REDIRECT_URI": "eapp://login",
        }
        setting_changed.connect(sandbox._follow_schools)
        try:
            yield sandbox, pointed
        finally:
            setting_changed.disconnect(sandbox._follow_schools)


@contextmanager
def running(**overrides: Any) -> Iterator[SiteSandbox]:
    """Yield a running sandbox, and point the SCHOOLSOFT_* settings at it during the block.

    `overrides` are further settings to override. They take precedence.
    """
    from django.test import override_settings

    with serving() as (sandbox, pointed), override_settings(**pointed | overrides):
        sandbox._follow_dialect()
        yield sandbox


class SchoolSoftTestMixin:
    """A TestCase mixin that gives each test a new sandbox as `self.schoolsoft`."""

    schoolsoft: SiteSandbox
    schoolsoft_settings: Mapping[str, Any] = MappingProxyType({})

    def setUp(self) -> None:
        """Start the sandbox, and point the settings at it for the length of the test."""
        super().setUp()  # type: ignore[misc]
        # Repeat what @override_settings has set on the class, or the defaults would hide it. The
        # address is always the sandbox's.
        on_class = getattr(self, "_overridden_settings", None) or {}
        names = [n for n in on_class if n.startswith("SCHOOLSOFT_") and n != "SCHOOLSOFT_BASE_URL"]
        overrides = {name: on_class[name] for name in names} | dict(self.schoolsoft_settings)
        self.schoolsoft = self.enterContext(running(**overrides))  # type: ignore[attr-defined]
