"""Tell a site's owner that SchoolSoft has stopped renewing tokens, without calling SchoolSoft."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import timedelta

from django.db.models import Count, F, Q
from django.utils import timezone
from django.utils.translation import gettext, ngettext

from . import circuit_breaker, exceptions
from .conf import conf
from .grants import Lifecycle
from .models import Role, SchoolSoftAccount, server_for
from .schools import School

__all__ = ["Problem", "problems"]

WINDOW_MINUTES = 30
# Fewer failing accounts than this are a problem only if no other active account is left.
MIN_FAILURES = 3


@dataclass(frozen=True)
class Problem:
    """Something that is wrong at one tenant. `str()` gives a sentence with the cause."""

    tenant: str
    # This is None if the problem concerns all roles.
    role: str | None
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass
class _Tally:
    """The recent outcomes for the accounts of one tenant and role."""

    # The number of accounts that have failed, by the class name of their error.
    errors: Counter[str] = field(default_factory=Counter)
    # The other counts, by their names in _tallies().
    counts: Counter[str] = field(default_factory=Counter)

    @property
    def is_problem(self) -> bool:
        failed = self.errors.total()
        succeeded = self.counts["renewed"]
        # People who have left are refused for good, and a sign-in shows that others are welcome.
        # But it does not outweigh a fault, since people whose renewal fails are sent to sign in.
        if self.counts["ended"] == failed:
            succeeded += self.counts["signed_in"]
        return failed > succeeded and (failed >= MIN_FAILURES or not self.counts["others"])


def problems() -> list[Problem]:
    """Return what is wrong at the allowed tenants, or an empty list if all is well.

    It is a problem if most of the recent renewals for a role have failed, or if a circuit breaker
    is refusing calls. This runs one query, and makes no HTTP call.
    """
    tallies = _tallies()
    found = [
        Problem(tenant, role, _describe(tenant, role, tally))
        for (tenant, role), tally in sorted(tallies.items())
        if tally.is_problem
    ]
    tenants = {tenant for tenant, _ in tallies} | {school.slug for school in conf.SCHOOLS.named}
    by_url = {server_for(School(tenant)).root_url: tenant for tenant in sorted(tenants)}
    for url, reason in circuit_breaker.refusing_circuits(by_url).items():
        if reason == circuit_breaker.RATE_LIMITED:
            text = gettext("%(name)s limits this site's calls. They fail at once until it stops.")
        else:
            text = gettext("%(name)s is not answering. Calls there fail at once until it does.")
        found.append(Problem(by_url[url], None, text % {"name": _name(by_url[url])}))
    return found


def _tallies() -> dict[tuple[str, str], _Tally]:
    """Return a tally for each allowed tenant and role that has accounts."""
    since = timezone.now() - timedelta(minutes=WINDOW_MINUTES)
    # A sign-in clears the last error, but leaves `doubted_at` until a refresh succeeds.
    failed = Q(last_error_at__gte=since) | Q(doubted_at__gte=since)
    other = Q(state=Lifecycle.ACTIVE) & ~failed
    recent = other & Q(refreshed_at__gte=since)
    # A sign-in gives both columns the same value, and a refresh changes only one of them.
    is_sign_in = Q(facts_at__isnull=False, facts_at=F("refreshed_at"))
    rows = (
        SchoolSoftAccount.rows()
        .filter(role__in=conf.ROLES)
        .exclude(state=Lifecycle.DISCONNECTED)
        .order_by()
        .values("school", "org_id", "role", "last_error")
        .annotate(
            failed=Count("pk", filter=failed),
            ended=Count("pk", filter=failed & Q(state=Lifecycle.DEAD)),
            others=Count("pk", filter=other),
            renewed=Count("pk", filter=recent & ~is_sign_in),
            signed_in=Count("pk", filter=recent & is_sign_in),
        )
    )
    tallies: dict[tuple[str, str], _Tally] = defaultdict(_Tally)
    for row in rows:
        if School(row["school"], row["org_id"]) in conf.SCHOOLS:
            tally = tallies[row["school"], row["role"]]
            tally.errors[row["last_error"] or exceptions.Doubt.__name__] += row["failed"]
            tally.counts.update(
                ended=row["ended"],
                others=row["others"],
                renewed=row["renewed"],
                signed_in=row["signed_in"],
            )
    return tallies


def _describe(tenant: str, role: str, tally: _Tally) -> str:
    [(error, _count)] = tally.errors.most_common(1)
    text = ngettext(
        "At %(name)s (%(role)s), %(failed)d account has failed to renew in the last %(minutes)d "
        "minutes (%(error)s: %(summary)s), and %(renewed)d have succeeded.",
        "At %(name)s (%(role)s), %(failed)d accounts have failed to renew in the last %(minutes)d "
        "minutes (mostly %(error)s: %(summary)s), and %(renewed)d have succeeded.",
        tally.errors.total(),
    )
    return text % {
        "name": _name(tenant),
        "role": Role(role).label.lower(),
        "failed": tally.errors.total(),
        "renewed": tally.counts["renewed"],
        "minutes": WINDOW_MINUTES,
        "summary": gettext(exceptions.summary_of(error)).lower(),
        "error": error,
    }


def _name(tenant: str) -> str:
    return conf.SCHOOLS.label(School(tenant))
