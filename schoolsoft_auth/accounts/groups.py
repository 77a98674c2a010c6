"""Manage who belongs to the groups in SCHOOLSOFT_GROUPS. Other groups are never changed."""

import logging
from contextlib import suppress

from django.contrib.auth.models import Group
from django.db import OperationalError, router
from django.db.models import F, QuerySet

from ..conf import conf
from ..models import SchoolSoftAccount
from ..schools import School
from ..storage import transactions
from ..storage.connections import in_transaction
from . import users

logger = logging.getLogger("schoolsoft_auth")


def managed_groups() -> set[str]:
    """Return the names of all the groups in SCHOOLSOFT_GROUPS."""
    return {name for names in conf.GROUPS.values() for name in names}


def expected_groups(account: SchoolSoftAccount) -> set[str]:
    """Return the group names that SCHOOLSOFT_GROUPS gives to an account's role and schools.

    The set is empty if the account is inactive, or if SCHOOLSOFT_ROLES or SCHOOLSOFT_SCHOOLS does
    not list its role or school.
    """
    schools = account.allowed_schools if account.is_active else []
    if not schools:
        return set()
    expected: set[str] = set()
    for key, names in conf.GROUPS.items():
        if isinstance(key, School):
            if any(map(key.covers, schools)):
                expected.update(names)
        elif key == account.role:
            expected.update(names)
    return expected


def group_ids() -> dict[str, int | None]:
    """Return a dict that maps each name in SCHOOLSOFT_GROUPS to its group's id, or to None.

    None means that the group does not exist yet. Each name is looked up by the database, not in
    Python, because MariaDB treats "Pupils" and "pupils" as the same name.
    """
    ids = all_groups().values_list("pk", flat=True)
    return {name: ids.filter(name=name).first() for name in managed_groups()}


def has_wrong_groups(account: SchoolSoftAccount, ids: dict[str, int | None]) -> bool:
    """Return whether sync_groups() would change anything. `ids` is the result of group_ids()."""
    current = {group.pk for group in account.user.groups.all()} & set(ids.values())
    return current != {ids[name] for name in expected_groups(account)}


def sync_groups(account: SchoolSoftAccount) -> None:
    """Update the user's membership of the groups in SCHOOLSOFT_GROUPS to match their account.

    The account is read again from the database. If it is gone, the user leaves all those groups.
    """
    if not conf.GROUPS:
        return
    if user := users.all_users().filter(pk=account.user_id).first():
        stored = SchoolSoftAccount.for_user(user)
        names = expected_groups(stored) if stored else set()
        user.groups.remove(*all_groups().filter(name__in=managed_groups() - names))
        user.groups.add(*(all_groups().get_or_create(name=name)[0] for name in sorted(names)))


def sync_groups_without_waiting(account: SchoolSoftAccount) -> None:
    """Call sync_groups() outside the caller's transaction, so that a rollback cannot undo it.

    If the rows are locked, the caller's own transaction may hold the locks. In that case, log a
    warning and call sync_groups() inside that transaction instead.
    """
    if not conf.GROUPS:
        return
    row = account.row
    with suppress(OperationalError), transactions.outside_transaction(row):
        return _sync_groups_or_time_out(account)
    logger.warning(
        "The groups of account %s are locked. If they stay wrong, schoolsoft_refresh will correct "
        "them.",
        account.pk,
    )
    if in_transaction(row.db):
        with suppress(OperationalError):
            _sync_groups_or_time_out(account)


def _sync_groups_or_time_out(account: SchoolSoftAccount) -> None:
    with transactions.atomic_with_lock_timeout(account.row.db):
        account.row.update(state=F("state"))  # Lock the account's row against a concurrent sign-in.
        sync_groups(account)


def all_groups() -> QuerySet[Group]:
    """Return all groups from the primary database. A replica may lack one that was just created."""
    return Group.objects.using(router.db_for_write(Group))
