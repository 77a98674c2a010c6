"""What a sign-in learnt goes stale: pupils change schools, and guardians' children do."""

from datetime import timedelta

from django.db.models import Q
from django.utils import timezone

from ..conf import conf
from ..exceptions import ProtocolError
from ..models import BY_NAME, Role, SchoolSoftAccount
from ..schools import School
from ..secrecy import confidential
from .outages import Outage

MAX_AGE = timedelta(days=1)


def stale() -> Q:
    """Pick the accounts to read again. A pupil's school matters only where a setting names one."""
    entries = [*conf.SCHOOLS.named, *(key for key in conf.GROUPS if isinstance(key, School))]
    tenants = {entry.slug for entry in entries if entry.org_id is not None}
    matter = Q(role=Role.GUARDIAN) | (Q(school__in=tenants) & ~Q(subject__startswith=BY_NAME))
    return matter & (Q(facts_at=None) | Q(facts_at__lt=timezone.now() - MAX_AGE))


@confidential
def read(account: SchoolSoftAccount) -> SchoolSoftAccount:
    """Make one call, with a guardian's token or a pupil's cookies, and return the new row."""
    Outage(account.root_url).check()  # Not watch(): if only this call hangs, the rest must go on.
    if account.role == Role.GUARDIAN:
        identity = account.steps.identify_guardian(account.access_token)
    else:
        identity = account.steps.identify_student(account.cookies_for(None))
    if identity.subject != account.subject:
        raise ProtocolError("SchoolSoft named someone else.")
    if account.role == Role.STUDENT and identity.org_id is None:
        raise ProtocolError("SchoolSoft named no school.")
    account.learn(identity)
    return account.row.first() or account
