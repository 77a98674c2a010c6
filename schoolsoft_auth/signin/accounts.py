"""From a proven identity to a Django user with a stored grant."""

import dataclasses
import json
from typing import Any, Protocol

from django.db import IntegrityError, transaction
from django.http import HttpRequest
from django.utils.translation import gettext as _

from .. import signals
from ..authv2.replies import Identity
from ..exceptions import Inactive, NotAllowed
from ..grants import State, nonce
from ..models import SchoolSoftAccount
from ..schools import School
from ..storage import groups
from . import sessions
from .flow import Outcome


class Policy(Protocol):
    """The decisions that are the site's. The backend makes them."""

    def get_or_create_user(self, identity: Identity) -> Any: ...
    def update_user(self, user: Any, identity: Identity) -> None: ...
    def user_can_authenticate(self, user: Any) -> bool: ...


def store(
    request: HttpRequest | None, outcome: Outcome, policy: Policy, link_to: Any = None
) -> SchoolSoftAccount:
    """Store the grant under its identity, all or nothing. With `link_to`, on that user."""
    try:
        account, created = _store(outcome, policy, link_to)
    except IntegrityError:  # Another first sign-in got there first, so now there is a row to find.
        account, created = _store(outcome, policy, link_to)
    sessions.mark(account.user, account)
    account.announce(signals.account_connected, request=request, created=created)
    return account


def require_unlinked(user: Any) -> None:
    if SchoolSoftAccount.rows().filter(user=user.pk).exists():
        raise NotAllowed(_("Your account here is already connected to a SchoolSoft account."))


def _store(outcome: Outcome, policy: Policy, link_to: Any) -> tuple[SchoolSoftAccount, bool]:
    identity = outcome.identity
    key = {"school": identity.school, "role": identity.role, "subject": identity.subject}
    row = SchoolSoftAccount.rows().filter(**key)
    with transaction.atomic(using=row.db):
        # Write before reading: that locks the row, and SQLite cannot upgrade a read to a write.
        created = not row.update(revision=nonce())
        if created:
            user = link_to or policy.get_or_create_user(identity)
            if user is None:
                raise NotAllowed
            if not row.filter(user=user.pk).exists():
                require_unlinked(user)
            account = SchoolSoftAccount(**key, user=user, is_link=link_to is not None)
        elif link_to is not None:
            require_unlinked(link_to)
            raise NotAllowed(_("That SchoolSoft account already belongs to another user here."))
        else:
            account = row.get()
        if account.state != State.ACTIVE:
            account.end_sessions()
            account.session_stamp = nonce()
        if not policy.user_can_authenticate(account.user):
            raise Inactive
        _fill(account, outcome)
        account.save(using=row.db)
        policy.update_user(account.user, identity)
        org_ids = {identity.org_id, *(child.org_id for child in identity.children)}
        groups.sync(account.user, identity.role, [School(identity.school, n) for n in org_ids])
    return account, created


def _fill(account: SchoolSoftAccount, outcome: Outcome) -> None:
    children = [dataclasses.asdict(child) for child in outcome.identity.children]
    for name, value in account.granted(outcome.tokens).items():
        setattr(account, name, value)
    account.org_id = outcome.identity.org_id
    account.dialect = outcome.dialect
    account.cookies_json = json.dumps({"": outcome.cookies}) if outcome.cookies else ""
    account.children_json = json.dumps(children) if children else ""
