"""Keep the groups that SCHOOLSOFT_GROUPS names in step. No other group is touched."""

from collections.abc import Sequence
from typing import Any

from django.contrib.auth.models import Group

from ..conf import conf
from ..schools import School


def sync(user: Any, role: str = "", schools: Sequence[School] = ()) -> None:
    """Give `user` the groups of that role and those schools, and take away the rest of ours."""
    wanted: set[str] = set()
    managed: set[str] = set()
    for key, names in conf.GROUPS.items():
        managed.update(names)
        if any(map(key.covers, schools)) if isinstance(key, School) else key == role:
            wanted.update(names)
    if managed:
        user.groups.remove(*Group.objects.filter(name__in=managed - wanted))
        user.groups.add(*(Group.objects.get_or_create(name=name)[0] for name in sorted(wanted)))
