import dataclasses
import json
import math
import time
from collections.abc import Iterable, Sequence
from typing import Any, Self

from django.conf import settings
from django.contrib.auth import get_user_model
from django.contrib.auth.base_user import AbstractBaseUser
from django.db import models, transaction
from django.dispatch import Signal
from django.utils import timezone
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from . import signals
from .authv2.replies import Child, Identity
from .authv2.steps import Service, Steps
from .conf import conf
from .exceptions import SchoolNotAllowed, WrongRole
from .fields import EncryptedTextField, ExactCharField
from .grants import TOKENS, Changes, Grant, State, nonce
from .schools import School
from .storage import groups, lookup, transactions

# Begins the subject of someone whom SchoolSoft gave no id.
BY_NAME = "name:"


class Role(models.TextChoices):
    STUDENT = "student", _("Student")
    GUARDIAN = "guardian", _("Guardian")


def steps_at(school: School, role: str = "student") -> Steps:
    return Steps(Service(conf.BASE_URL, conf.TIMEOUT), school, role)


def allowed_children(slug: str, children: Iterable[Child]) -> list[Child]:
    """Return each child once, at the first of their schools that the site allows."""
    allowed, found = conf.SCHOOLS, dict[int, Child]()
    for child in children:
        if School(slug, child.org_id) in allowed:
            found.setdefault(child.student_id, child)
    return list(found.values())


def wrong_role() -> WrongRole:
    """Its usual advice is to choose the other role, which helps only where there is a choice."""
    if Role.GUARDIAN not in conf.ROLES:
        return WrongRole(
            gettext("Only students with an active SchoolSoft account can use this site.")
        )
    if Role.STUDENT not in conf.ROLES:
        return WrongRole(
            gettext("Only guardians with an active SchoolSoft account can use this site.")
        )
    return WrongRole()


def no_allowed_child() -> SchoolNotAllowed:
    return SchoolNotAllowed(gettext("None of your children is at a school that uses this site."))


def all_users() -> models.QuerySet[Any]:
    return get_user_model()._base_manager.using(SchoolSoftAccount.rows().db)


def lock_user(pk: object) -> None:
    """Whoever writes both a user and their account starts here, so that none waits in a circle.

    A view may hold its user's row while a second connection waits for the account's.
    """
    # A write, since SQLite has no row locks and cannot turn a reader into a writer.
    all_users().filter(pk=pk).update(password=models.F("password"))


def jar_of(child: Child | None) -> str:
    return str(child.student_id) if child else ""


def new_jar(child: Child | None, cookies: dict[str, str]) -> dict[str, object]:
    return {jar_of(child): cookies, f"at:{jar_of(child)}": time.time()}


class SchoolSoftAccount(Grant):
    """A Django user's SchoolSoft identity, and the tokens that it was granted."""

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
    is_link = models.BooleanField(_("attached to a local account"), default=False)
    # Ties Django sessions to this stretch of the account's life. See signin/sessions.py.
    session_stamp = models.CharField(max_length=32, default=nonce, editable=False)
    # When SchoolSoft last told the org id, or the children.
    facts_at = models.DateTimeField(null=True, editable=False)
    cookies_json = EncryptedTextField(blank=True, editable=False)
    children_json = EncryptedTextField(blank=True, editable=False)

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
    def of(cls, user: AbstractBaseUser) -> Self | None:
        return lookup.by_user(cls, user)

    @property
    def steps(self) -> Steps:
        return steps_at(School(self.school, self.org_id), self.role)

    @property
    def root_url(self) -> str:
        return f"{conf.BASE_URL}/{self.school}/"

    @property
    def tenant(self) -> str:
        return self.school

    @property
    def school_label(self) -> str:
        """The settings' name for the school if they have one, or else SchoolSoft's."""
        school = School(self.school, self.org_id)
        label = conf.SCHOOLS.label(school)
        is_named = school in conf.SCHOOLS.labels and label != str(school)
        return label if is_named else self.school_name or label

    @property
    def children(self) -> list[Child]:
        return allowed_children(self.school, self._stored_children())

    def _stored_children(self) -> list[Child]:
        return [Child(**child) for child in json.loads(self.children_json or "[]")]

    def learnt(self, identity: Identity) -> Changes:
        """Return the columns that hold what SchoolSoft now says of the school and the children."""
        allowed = allowed_children(self.school, identity.children)
        # Other children are none of this site's business, unless a typo in the settings hides them.
        known = {(child.student_id, child.org_id) for child in self._stored_children()}
        kept = [c for c in identity.children if c in allowed or (c.student_id, c.org_id) in known]
        # A guardian's own identity names no school.
        place: Child | Identity = allowed[0] if allowed else identity
        return {
            "facts_at": timezone.now(),
            "org_id": place.org_id,
            "school_name": place.school_name[:100],
            "children_json": json.dumps([dataclasses.asdict(c) for c in kept]) if kept else "",
        }

    def learn(self, identity: Identity) -> None:
        """Store that outside a sign-in. The groups follow."""
        row, changes = self.row.filter(state=State.ACTIVE), self.learnt(identity)
        with transactions.durable(row):
            transactions.write(row.db, lambda: row.update(**changes))
        transactions.write(row.db, self.sync_groups)

    # Cookies. A student has one set, under "", and a guardian one under each child's id.
    # When each was fetched is beside it, under "at:" and the same name.

    def cookies_for(self, child: Child | None) -> dict[str, str]:
        return dict(self._cookie_jars().get(jar_of(child), {}))

    def cookies_age(self, child: Child | None) -> float:
        """In seconds, and infinite if unknown."""
        return time.time() - float(self._cookie_jars().get(f"at:{jar_of(child)}", -math.inf))

    def version(self, part: str) -> str:
        if part == TOKENS:
            return super().version(part)
        return str(self._cookie_jars().get(part, {}).get("JSESSIONID", ""))

    def fetch_cookies(self, child: Child | None) -> Changes:
        cookies = self.steps.open_session(self.dialect, self.access_token, self.subject, child)
        return {"cookies_json": json.dumps(self._cookie_jars() | new_jar(child, cookies))}

    def _cookie_jars(self) -> dict[str, Any]:
        return dict(json.loads(self.cookies_json or "{}"))

    def fetch_tokens(self, scopes: Sequence[str]) -> Changes:
        return self.granted(
            self.steps.refresh(self.dialect, self.refresh_token), self.refresh_token
        )

    # What the settings make of it.

    @property
    def allowed_schools(self) -> list[School]:
        """Empty unless the settings admit this account."""
        if self.role not in conf.ROLES:
            return []
        if self.role == Role.GUARDIAN:
            return [School(self.school, child.org_id) for child in self.children]
        school = School(self.school, self.org_id)
        return [school] if school in conf.SCHOOLS else []

    def require_allowed(self) -> None:
        if not self.allowed_schools:
            if self.role not in conf.ROLES:
                raise wrong_role()
            raise no_allowed_child() if self.role == Role.GUARDIAN else SchoolNotAllowed

    @property
    def earned_groups(self) -> set[str]:
        schools = self.allowed_schools if self.state == State.ACTIVE else []
        return groups.earned(self.role, schools) if schools else set()

    def sync_groups(self) -> None:
        """Give the user the groups that the stored row earns now: none, if it is gone."""
        if conf.GROUPS:
            current = self.of(self.user)
            groups.give(self.user, current.earned_groups if current else set())

    # Ending. signin/sessions.py hears the signals, and ends the sessions and the groups.

    def disconnect(self) -> None:
        """Erase the tokens and end the sessions. A link made at connect/ is removed."""
        with transaction.atomic(using=self.row.db):
            lock_user(self.user_id)
            if not self.row.update(**self.erased(State.DISCONNECTED)):
                return
            self.refresh_from_db(from_queryset=self.rows().select_related("user"))
            if self.is_link:
                self.row.delete()
        self.announce(signals.account_disconnected, reason="disconnected")

    disconnect.alters_data = True  # type: ignore[attr-defined]

    def on_refreshed(self) -> None:
        self.announce(signals.token_refreshed)

    def on_death(self) -> None:
        self.announce(signals.account_disconnected, reason="dead")

    def announce(self, signal: Signal, **details: object) -> None:
        """Send `signal`. A receiver that raises is logged, and undoes nothing."""
        if signal.has_listeners(SchoolSoftAccount):
            signal.send_robust(SchoolSoftAccount, account=self, user=self.user, **details)
