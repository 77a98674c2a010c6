"""Manage who belongs to the groups in SCHOOLSOFT_GROUPS. Other groups are never changed."""

from django.contrib.auth.models import Group, PermissionsMixin

from ..conf import conf
from ..models import SchoolSoftAccount
from ..schools import School


def managed_groups() -> set[str]:
    """Return the names of all the groups in SCHOOLSOFT_GROUPS."""
    return {name for names in conf.GROUPS.values() for name in names}


def expected_groups(account: SchoolSoftAccount) -> set[str]:
    """Return the group names that SCHOOLSOFT_GROUPS gives to an account's role and schools.

    The set is empty if the account is inactive, or if SCHOOLSOFT_ROLES or SCHOOLSOFT_SCHOOLS does
    not list its role or school.
    """
    schools = account.allowed_schools if account.is_active else []
    return {
        name
        for key, names in (conf.GROUPS.items() if schools else ())
        if (any(map(key.covers, schools)) if isinstance(key, School) else key == account.role)
        for name in names
    }


def current_groups(user: PermissionsMixin) -> set[str]:
    """Return the names of the groups in SCHOOLSOFT_GROUPS that the user belongs to now."""
    return {group.name for group in user.groups.all()} & managed_groups()


def sync_groups(account: SchoolSoftAccount) -> None:
    """Update the user's membership of the groups in SCHOOLSOFT_GROUPS to match their account.

    The account is read again from the database. If it is gone, the user leaves all those groups.
    """
    if conf.GROUPS:
        stored = SchoolSoftAccount.for_user(user := account.user)
        names = expected_groups(stored) if stored else set()
        user.groups.remove(*Group.objects.filter(name__in=managed_groups() - names))
        user.groups.add(*(Group.objects.get_or_create(name=name)[0] for name in sorted(names)))
