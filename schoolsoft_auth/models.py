import json
from collections.abc import Iterable, Sequence
from typing import Any, Self

from django.conf import settings
from django.contrib.auth import get_user_model
from django.contrib.auth.hashers import UNUSABLE_PASSWORD_PREFIX
from django.db import models, transaction
from django.db.models.signals import post_delete
from django.dispatch import Signal, receiver
from django.utils.translation import gettext_lazy as _

from . import signals
from .authv2.replies import Child
from .authv2.steps import Service, Steps
from .conf import conf
from .exceptions import SchoolNotAllowed, WrongRole
from .fields import EncryptedTextField, ExactCharField
from .grants import Changes, Grant, State, nonce
from .schools import School
from .storage import groups, lookup, transactions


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
    role = models.CharField(_("role"), max_length=16, choices=Role, default=Role.STUDENT)
    subject = ExactCharField(_("id at SchoolSoft"), max_length=259)
    dialect = models.CharField(_("dialect"), max_length=8, default="query")
    is_link = models.BooleanField(_("attached to a local account"), default=False)
    # Ties Django sessions to this stretch of the account's life. See sessions.py.
    session_stamp = models.CharField(max_length=32, default=nonce, editable=False)
    # From a child's id, or "" for a student, to the cookies.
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
    def of(cls, user: Any) -> Self | None:
        return lookup.by_user(cls, user)

    @property
    def steps(self) -> Steps:
        return steps_at(School(self.school, self.org_id), self.role)

    @property
    def root_url(self) -> str:
        return f"{conf.BASE_URL}/{self.school}/"

    @property
    def children(self) -> list[Child]:
        stored = json.loads(self.children_json or "[]")
        return allowed_children(self.school, (Child(**child) for child in stored))

    def cookies_for(self, child: Child | None) -> dict[str, str]:
        return self._cookie_jars().get(str(child.student_id) if child else "", {})

    def fetch_cookies(self, child: Child | None) -> Changes:
        cookies = self.steps.open_session(self.dialect, self.access_token, self.subject, child)
        jars = self._cookie_jars() | {str(child.student_id) if child else "": cookies}
        return {"cookies_json": json.dumps(jars)}

    def _cookie_jars(self) -> dict[str, dict[str, str]]:
        return dict(json.loads(self.cookies_json or "{}"))

    def fetch_tokens(self, scopes: Sequence[str] | None = None) -> Changes:
        return self.granted(
            self.steps.refresh(self.dialect, self.refresh_token), self.refresh_token
        )

    def require_allowed(self) -> None:
        if self.role not in conf.ROLES:
            raise WrongRole
        if self.role == Role.GUARDIAN:
            if not self.children:
                raise SchoolNotAllowed
        elif School(self.school, self.org_id) not in conf.SCHOOLS:
            raise SchoolNotAllowed

    def require_usable(self) -> None:
        if self.state != State.ACTIVE:
            self.end_sessions()  # Whoever ended the account may have been rolled back halfway.
        super().require_usable()

    def disconnect(self) -> None:
        """Erase the tokens and end the sessions. A link made at connect/ is removed."""
        with transaction.atomic(using=self.row.db):
            if not self.row.update(**self.erased(State.DISCONNECTED)):
                return
            self.refresh_from_db(using=self.row.db)
            self.end_sessions()
            if self.is_link:
                groups.sync(self.user)
                self.row.delete()
        self.announce(signals.account_disconnected, reason="disconnected")

    disconnect.alters_data = True  # type: ignore[attr-defined]

    def end_sessions(self) -> None:
        """Change the user's unusable password, and with it the hash that their sessions hold.

        The new one depends on the stamp alone, so doing this twice ends no later session.
        """
        password = UNUSABLE_PASSWORD_PREFIX + self.session_stamp
        user = get_user_model()._base_manager.using(self.row.db).filter(pk=self.user_id)
        user = user.filter(password__startswith=UNUSABLE_PASSWORD_PREFIX).exclude(password=password)
        alive = self.row.filter(state=State.ACTIVE)
        transactions.write(user.db, lambda: alive.exists() or user.update(password=password))

    def on_refreshed(self) -> None:
        self.announce(signals.token_refreshed)

    def on_death(self) -> None:
        self.end_sessions()
        self.announce(signals.account_disconnected, reason="dead")

    def announce(self, signal: Signal, **details: object) -> None:
        """Send `signal`. A receiver that raises is logged, and undoes nothing."""
        if signal.has_listeners(SchoolSoftAccount):
            signal.send_robust(SchoolSoftAccount, account=self, user=self.user, **details)


@receiver(post_delete, sender=SchoolSoftAccount)
def _end_sessions_of_deleted(instance: SchoolSoftAccount, **kwargs: object) -> None:
    instance.end_sessions()
