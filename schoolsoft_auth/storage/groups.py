"""Keep the groups that SCHOOLSOFT_GROUPS names in step. No other group is touched."""

from collections.abc import Sequence

from django.contrib.auth.models import Group, PermissionsMixin

from ..conf import conf
from ..schools import School


def managed() -> set[str]:
    return {name for names in conf.GROUPS.values() for name in names}


def earned(role: str, schools: Sequence[School]) -> set[str]:
    return {
        name
        for key, names in conf.GROUPS.items()
        if (any(map(key.covers, schools)) if isinstance(key, School) else key == role)
        for name in names
    }


def held(user: PermissionsMixin) -> set[str]:
    return {group.name for group in user.groups.all()} & managed()


def give(user: PermissionsMixin, names: set[str]) -> None:
    """Give `user` these groups, and take away the rest of ours."""
    user.groups.remove(*Group.objects.filter(name__in=managed() - names))
    user.groups.add(*(Group.objects.get_or_create(name=name)[0] for name in sorted(names)))
