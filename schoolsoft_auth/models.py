"""The model that ties a Django user to their SchoolSoft identity and tokens."""

import dataclasses
import json
import math
import time
from collections.abc import Iterable
from typing import Any, Self

from django.conf import settings
from django.contrib.auth.base_user import AbstractBaseUser
from django.db import models
from django.utils.translation import gettext_lazy as _

from .authv2.dialects import PATH_ROLES
from .authv2.replies import Child
from .authv2.server import SchoolSoftServer
from .conf import conf
from .exceptions import NoAllowedChild, SchoolNotAllowed, wrong_role_error
from .fields import EncryptedTextField, ExactCharField, Unreadable
from .grants import Grant, Lifecycle, Status, nonce
from .schools import School
from .storage import queries

# An account's `subject` is the user's id at SchoolSoft. If SchoolSoft gives no id, the subject is
# this prefix followed by the username.
USERNAME_PREFIX = "name:"


class Role(models.TextChoices):
    """The kinds of SchoolSoft user who can sign in."""

    STUDENT = "student", _("Student")
    GUARDIAN = "guardian", _("Guardian")


def server_for(school: School, role: str = "student", dialect: str = "query") -> SchoolSoftServer:
    """Return the object that calls SchoolSoft's endpoints for this school and role.

    Its base URL, timeout and protocol class come from the settings.
    """
    return SchoolSoftServer(conf.BASE_URL, conf.TIMEOUT, school, role, dialect, conf.PROTOCOL)


def allowed_children(slug: str, children: Iterable[Child]) -> list[Child]:
    """Return the children who attend a school in SCHOOLSOFT_SCHOOLS, without duplicates."""
    allowed = conf.SCHOOLS
    found: dict[int, Child] = {}
    for child in children:
        if School(slug, child.org_id) in allowed:
            found.setdefault(child.student_id, child)
    return list(found.values())


def cookie_key(child: Child | None) -> str:
    """Return the key under which `cookies_json` stores a set of cookies.

    For a guardian's cookies, pass the child that they are for. For a student's cookies, pass None.
    """
    return str(child.student_id) if child else ""


class SchoolSoftAccount(Grant):
    """A Django user's SchoolSoft identity and tokens. The identity is (school, role, subject)."""

    user = models.OneToOneField(
        settings.AUTH_USER_MODEL,
        models.CASCADE,
        related_name="schoolsoft_account",
        verbose_name=_("user"),
    )
    school = models.CharField(_("school"), max_length=100)
    org_id = models.PositiveIntegerField(_("org id"), null=True, blank=True)
    school_name = models.CharField(max_length=100, default="", db_default="", editable=False)
    role = models.CharField(_("role"), max_length=16, choices=Role, default=Role.STUDENT)
    subject = ExactCharField(_("id at SchoolSoft"), max_length=259)
    dialect = models.CharField(_("dialect"), max_length=8, default="query")
    # True if this account was attached to an existing Django user, and False if the user came
    # from a SchoolSoft sign-in.
    is_link = models.BooleanField(_("attached to a local account"), default=False)
    # A random value that each Django session stores a copy of. Changing it ends those sessions.
    session_stamp = models.CharField(max_length=32, default=nonce, editable=False)
    # When the school and the children were last fetched from SchoolSoft.
    facts_at = models.DateTimeField(null=True, editable=False)
    # JSON of the form {key: cookies, "at:" + key: time fetched}, with keys from cookie_key().
    cookies_json = EncryptedTextField(blank=True, editable=False)
    children_json = EncryptedTextField(blank=True, editable=False)

    personal_fields = (
        *("school", "org_id", "school_name", "role", "subject", "is_link", "facts_at"),
        *Grant.personal_fields,
    )

    class Meta:
        verbose_name = _("SchoolSoft account")
        verbose_name_plural = _("SchoolSoft accounts")
        constraints = (
            models.UniqueConstraint(
                fields=["school", "role", "subject"], name="schoolsoft_identity"
            ),
        )

    def __str__(self) -> str:
        return f"{self.school}/{self.role}/{self.subject}"

    @classmethod
    def for_user(cls, user: AbstractBaseUser) -> Self | None:
        """Return the user's account from the primary database, or None if they have none."""
        return queries.get_by_user(cls, user)

    def personal_data(self) -> dict[str, Any]:
        """Return what is stored about the person and their children, ready for json.dumps().

        The children are None if no key can decrypt them.
        """
        children = [dataclasses.asdict(child) for child in self.stored_children]
        is_readable = not isinstance(self.children_json, Unreadable)
        return super().personal_data() | {"children": children if is_readable else None}

    @property
    def server(self) -> SchoolSoftServer:
        """SchoolSoft's endpoints for this account's school, role and dialect."""
        return server_for(School(self.school, self.org_id), self.role, self.dialect)

    @property
    def tenant(self) -> str:
        """The school's slug."""
        return self.school

    @property
    def path_role(self) -> str:
        """The word for this account's role in SchoolSoft's paths: "student" or "parent"."""
        return PATH_ROLES[self.role]

    @property
    def school_label(self) -> str:
        """The school's name to display.

        A label in SCHOOLSOFT_SCHOOLS takes precedence over the name that SchoolSoft gives.
        """
        school = School(self.school, self.org_id)
        label = conf.SCHOOLS.label(school)
        is_named = school in conf.SCHOOLS.labels and label != str(school)
        return label if is_named else self.school_name or label

    @property
    def stored_children(self) -> list[Child]:
        """A guardian's children as stored, even those whose school is not in SCHOOLSOFT_SCHOOLS."""
        return [Child(**child) for child in json.loads(self.children_json or "[]")]

    @property
    def children(self) -> list[Child]:
        """A guardian's children whose school is in SCHOOLSOFT_SCHOOLS. Empty for a student."""
        return allowed_children(self.school, self.stored_children)

    @property
    def allowed_schools(self) -> list[School]:
        """The schools in SCHOOLSOFT_SCHOOLS that this student, or a guardian's children, attend.

        The list is empty if the account's role is not in SCHOOLSOFT_ROLES.
        """
        if self.role not in conf.ROLES:
            return []
        if self.role == Role.GUARDIAN:
            # A child can attend several schools. `stored_children` has an entry for each of those
            # schools, whereas `children` keeps only one entry per child.
            schools = [School(self.school, child.org_id) for child in self.stored_children]
        else:
            schools = [School(self.school, self.org_id)]
        return [school for school in schools if school in conf.SCHOOLS]

    @property
    def is_replaceable(self) -> bool:
        """Whether the user is allowed to connect a different SchoolSoft account instead.

        This account must have been attached to an existing Django user (`is_link`). Its tokens must
        also be erased, or be expired with no way to refresh them.
        """
        has_ended = self.status in (Status.NEEDS_SIGN_IN, Status.DISCONNECTED)
        return self.is_link and has_ended and self.in_doubt_since is None

    @property
    def can_disconnect(self) -> bool:
        """Whether disconnect() would change anything.

        It would if the account is not yet disconnected. It also would if the account is attached to
        an existing Django user (`is_link`), because disconnect() deletes such a row.
        """
        return self.is_link or self.state != Lifecycle.DISCONNECTED

    @property
    def secrets(self) -> list[str]:
        """The credentials that a call can send, including all the stored cookies."""
        cookie_sets = [each for each in self._stored_cookies().values() if isinstance(each, dict)]
        return [*super().secrets, *(value for each in cookie_sets for value in each.values())]

    def require_allowed(self) -> None:
        """Raise NotAllowed unless the settings list this account's role and one of its schools."""
        if not self.allowed_schools:
            if self.role not in conf.ROLES:
                raise wrong_role_error(conf.ROLES)
            raise NoAllowedChild if self.role == Role.GUARDIAN else SchoolNotAllowed

    def cookies_for(self, child: Child | None) -> dict[str, str]:
        """Return the stored session cookies.

        For a guardian, pass the child whose data the cookies give access to. For a student, pass
        None.
        """
        return dict(self._stored_cookies().get(cookie_key(child), {}))

    def cookies_age(self, child: Child | None) -> float:
        """Return the age of the stored cookies in seconds, or infinity if it is unknown."""
        return time.time() - float(self._stored_cookies().get(f"at:{cookie_key(child)}", -math.inf))

    def cookies_json_with(self, child: Child | None, cookies: dict[str, str]) -> str:
        """Return a new value for `cookies_json`, with these cookies added as fetched just now."""
        key = cookie_key(child)
        return json.dumps(self._stored_cookies() | {key: cookies, f"at:{key}": time.time()})

    def _stored_cookies(self) -> dict[str, Any]:
        return dict(json.loads(self.cookies_json or "{}"))
