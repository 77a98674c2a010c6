"""From a proven identity to a Django user with a stored grant."""

import dataclasses
import json
from typing import Any, Protocol

from django.db import IntegrityError, transaction
from django.http import HttpRequest
from django.utils.translation import gettext as _

from .. import signals
from ..authv2.replies import Identity
from ..conf import conf
from ..exceptions import Inactive, NotAllowed, SchoolNotAllowed, SecondFactorRequired
from ..grants import State, nonce
from ..models import Role, SchoolSoftAccount, allowed_children, lock_user, new_jar, no_allowed_child
from ..schools import School
from . import sessions, users
from .flow import Outcome


class Policy(Protocol):
    """The decisions that are the site's. The backend makes them."""

    def get_or_create_user(self, identity: Identity) -> Any: ...
    def update_user(self, user: Any, identity: Identity) -> None: ...
    def user_can_authenticate(self, user: Any) -> bool: ...
    def is_way_in(self, account: SchoolSoftAccount) -> bool: ...


def store(
    request: HttpRequest | None, outcome: Outcome, policy: Policy, link_to: Any, signed_in_user: Any
) -> SchoolSoftAccount:
    """Store the grant under its identity, all or nothing."""
    identity = _admit(outcome.identity)
    try:
        account, created = _store(outcome, identity, policy, link_to, signed_in_user)
    except IntegrityError:  # Another first sign-in got there first, so now there is a row to find.
        account, created = _store(outcome, identity, policy, link_to, signed_in_user)
    account.announce(signals.account_connected, request=request, created=created)
    return account


def _admit(identity: Identity) -> Identity:
    """Check SchoolSoft's word against the allow-list, and leave out children that it does."""
    if identity.role == Role.GUARDIAN:
        if children := allowed_children(identity.school, identity.children):
            return dataclasses.replace(
                identity, org_id=children[0].org_id, children=tuple(children)
            )
    elif School(identity.school, identity.org_id) in conf.SCHOOLS:
        return identity
    # They may have moved, and have sessions that still rest on the old school.
    for account in SchoolSoftAccount.rows().filter(**_key(identity)):
        account.learn(identity)
    if identity.role == Role.STUDENT:
        raise SchoolNotAllowed
    if identity.children:
        raise no_allowed_child()
    raise SchoolNotAllowed(_("SchoolSoft lists no children for you. Ask the school to add them."))


def _key(identity: Identity) -> dict[str, str]:
    return {"school": identity.school, "role": identity.role, "subject": identity.subject}


def _store(
    outcome: Outcome, identity: Identity, policy: Policy, link_to: Any, signed_in_user: Any
) -> tuple[SchoolSoftAccount, bool]:
    row = SchoolSoftAccount.rows().filter(**_key(identity))
    user_id = row.values_list("user", flat=True).first()
    with transaction.atomic(using=row.db):
        lock_user(user_id)
        # Locks the row, unless it has appeared since and its user is not ours yet.
        created = not row.filter(user=user_id).update(revision=nonce())
        account = _new(identity, policy, link_to) if created else row.select_related("user").get()
        is_visitors = account.user == (link_to or signed_in_user)
        if link_to is not None and not is_visitors:
            raise NotAllowed(_("That SchoolSoft account already belongs to another user here."))
        if not policy.user_can_authenticate(account.user):
            raise Inactive
        is_way_in = policy.is_way_in(account)
        if not (is_way_in or is_visitors):
            raise SecondFactorRequired
        # Someone who is back from a school that is not allowed begins anew too.
        if created or account.state != State.ACTIVE or _has_been_away(account):
            account.session_stamp = nonce()
            if is_way_in:
                sessions.forget_earlier(account.user)
        _fill(account, outcome)
        account.save(using=row.db)
        policy.update_user(account.user, identity)
        account.sync_groups()
        users.note_sign_in(account.user)
    return account, created


def _new(identity: Identity, policy: Policy, link_to: Any) -> SchoolSoftAccount:
    user = link_to or policy.get_or_create_user(identity)
    if user is None:
        raise NotAllowed
    if SchoolSoftAccount.rows().filter(user=user.pk).exclude(**_key(identity)).exists():
        raise NotAllowed(_("Your account here is already connected to a SchoolSoft account."))
    return SchoolSoftAccount(**_key(identity), user=user, is_link=link_to is not None)


def _has_been_away(account: SchoolSoftAccount) -> bool:
    return account.is_readable and not account.allowed_schools


def _fill(account: SchoolSoftAccount, outcome: Outcome) -> None:
    for name, value in (account.granted(outcome.tokens) | account.learnt(outcome.identity)).items():
        setattr(account, name, value)
    account.dialect = outcome.dialect
    account.cookies_json = json.dumps(new_jar(None, outcome.cookies)) if outcome.cookies else ""
