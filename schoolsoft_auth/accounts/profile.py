"""Keep a student's school and a guardian's children up to date, since they change over time."""

import dataclasses
import json
from datetime import timedelta

from django.db.models import Q, QuerySet
from django.utils import timezone

from .. import signals
from ..authv2.replies import Child, Identity
from ..circuit_breaker import CircuitBreaker
from ..conf import conf
from ..exceptions import ProtocolError
from ..grants import Changes, Lifecycle
from ..models import USERNAME_PREFIX, Role, SchoolSoftAccount, allowed_children
from ..redaction import hide_locals
from ..schools import School
from ..storage import after_view, transactions
from . import groups

# A student's school or a guardian's children are fetched again once the stored copy is this old.
# The limit is well under a day, so that a nightly schoolsoft_refresh fetches them every night even
# if a run takes hours.
MAX_AGE = timedelta(hours=12)


def outdated_profiles(every_guardian: bool) -> Q:
    """Return a filter for the accounts whose school or children should be fetched again.

    It matches accounts that were not fetched within MAX_AGE, or with `every_guardian`, also the
    other guardians'. A student is included only if moving to another school could change their
    access or groups. That is so if the settings name single schools, as in "engelska:18", and not
    just the whole municipality, as in "engelska".
    """
    entries = [*conf.SCHOOLS.named, *(key for key in conf.GROUPS if isinstance(key, School))]
    tenants = {entry.slug for entry in entries if entry.org_id is not None}
    students = Q(school__in=tenants) & ~Q(subject__startswith=USERNAME_PREFIX)
    outdated = Q(facts_at=None) | Q(facts_at__lt=timezone.now() - MAX_AGE)
    guardians = Q(role=Role.GUARDIAN)
    if not every_guardian:
        guardians &= outdated
    return guardians | (students & outdated)


@hide_locals
def update_profile(account: SchoolSoftAccount) -> SchoolSoftAccount:
    """Fetch and save a student's school or a guardian's children. Return the reloaded account.

    For a guardian, the account must hold a valid access token. For a student, it must hold valid
    cookies. Raise SchoolSoftError if the call to SchoolSoft fails.
    """
    # Fail at once if the circuit breaker is open, but do not let this call's time-outs open it.
    # If only this endpoint hangs, the school's other endpoints must remain usable.
    CircuitBreaker(account.server.root_url).check()
    if account.role == Role.GUARDIAN:
        identity = account.server.identify_guardian(account.access_token)
    else:
        identity = account.server.identify_student(account.cookies_for(None))
    if identity.subject != account.subject:
        raise ProtocolError("SchoolSoft named someone else.")
    if account.role == Role.STUDENT and identity.org_id is None:
        raise ProtocolError("SchoolSoft named no school.")
    require_known_school(identity)
    save_profile(account, identity)
    return account.row.first() or account


def require_known_school(identity: Identity) -> None:
    """Raise ProtocolError if a missing field makes it unknown whether the person is allowed in.

    Treating them as someone from another school would end their sessions for good.
    """
    if identity.role == Role.GUARDIAN:
        if identity.incomplete_ids and not allowed_children(identity.school, identity.children):
            raise ProtocolError("No child with a complete record is at an allowed school.")
    elif identity.org_id is None and School(identity.school) not in conf.SCHOOLS:
        raise ProtocolError("SchoolSoft named no school.")


def save_profile(account: SchoolSoftAccount, identity: Identity) -> None:
    """Save the school and the children from `identity`, and update the user's groups to match.

    Send `children_changed` if they have. In a view, the groups and the signal wait until it has
    ended, so that its rollback cannot undo them.
    """
    row = account.row.filter(state=Lifecycle.ACTIVE)
    with transactions.outside_transaction(row):
        # Read the row again, because another worker may have stored other children meanwhile.
        before = row.first()
        if before is None:
            return
        changes = profile_fields(before, identity)
        transactions.durable_write(row.db, lambda: row.update(**changes))
    after_view.defer_or_run(row.db, lambda: groups.sync_groups_without_waiting(account))
    if changes["children_json"] != before.children_json:
        after_view.defer_or_run(row.db, lambda: _announce_children(row))


def _announce_children(row: QuerySet[SchoolSoftAccount]) -> None:
    if account := row.select_related("user").first():
        signals.send_signal(signals.children_changed, account)


def profile_fields(account: SchoolSoftAccount, identity: Identity) -> Changes:
    """Return the account's field values for the school and the children in `identity`.

    What SchoolSoft has left out keeps its stored value.
    """
    children = _merge_children(account, identity)
    # A guardian has no school of their own, so use their first child's.
    allowed = allowed_children(account.school, children)
    source: Child | Identity = allowed[0] if allowed else identity
    org_id = source.org_id
    if org_id is None and identity.role == Role.STUDENT:
        org_id = account.org_id
    stored_name = account.school_name if org_id == account.org_id else ""
    return {
        "facts_at": timezone.now(),
        "org_id": org_id,
        "school_name": source.school_name[:100] or stored_name,
        "children_json": json.dumps([dataclasses.asdict(c) for c in children]) if children else "",
    }


def _merge_children(account: SchoolSoftAccount, identity: Identity) -> list[Child]:
    """Return the children to store: those in `identity`, and those that it may have missed."""
    stored = {(child.student_id, child.org_id): child for child in account.stored_children}
    merged = {}
    if identity.incomplete_ids:
        # Start from the stored order, because a call that names no child is for the first one.
        merged = {key: child for key, child in stored.items() if _may_remain(child, identity)}
    for child in identity.children:
        key = child.student_id, child.org_id
        # A stored child is kept even if SCHOOLSOFT_SCHOOLS does not have their school, because the
        # school may have been removed from the setting by mistake.
        if key in stored:
            given = {name: value for name, value in vars(child).items() if value}
            merged[key] = dataclasses.replace(stored[key], **given)
        elif School(account.school, child.org_id) in conf.SCHOOLS:
            merged[key] = child
    return list(merged.values())


def _may_remain(stored: Child, identity: Identity) -> bool:
    """Return whether `identity` lists a stored child, or has an incomplete record that could."""
    if stored.student_id in identity.incomplete_ids:
        return True
    org_ids = [c.org_id for c in identity.children if c.student_id == stored.student_id]
    if org_ids:
        return stored.org_id in org_ids
    return None in identity.incomplete_ids
