"""Tell a site's owner that SchoolSoft has stopped renewing tokens, without calling SchoolSoft."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from django.db.models import Case, Count, F, Max, Q, QuerySet, When
from django.db.models.functions import Coalesce
from django.utils import timezone
from django.utils.translation import gettext, ngettext

from . import circuit_breaker, exceptions
from .conf import conf
from .fields import Unreadable
from .grants import IN_DOUBT, Lifecycle
from .models import Role, SchoolSoftAccount, server_for
from .schools import School

__all__ = ["Problem", "problems"]

WINDOW_MINUTES = 30
# Fewer failing accounts than this are a problem only if no other active account is left.
MIN_FAILURES = 3
# The number of tokens that are decrypted to see whether the key is still there.
KEY_SAMPLE = 20
# These limit the query for the latest failures. A large outage may be reported only in part.
MAX_TALLIES = 200
MAX_COUNTED = 2000
ACTIVE = Q(state=Lifecycle.ACTIVE)
# The time at which an account began to fail.
BEGAN = Case(When(IN_DOUBT, then="doubted_at"), default=Coalesce("last_error_at", "doubted_at"))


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

    # These two are the start of the window if nothing has happened in it.
    last_renewal: datetime
    last_failure: datetime
    # The number of accounts that have failed, by the class name of their error. The name is empty
    # for those whose user has signed in again since.
    errors: Counter[str] = field(default_factory=Counter)
    renewed: int = 0
    # The active accounts that have no recent error.
    others: int = 0
    failed_since_renewal: int = 0

    @property
    def most_have_failed(self) -> bool:
        failed = self.errors.total()
        return failed > self.renewed and (failed >= MIN_FAILURES or not self.others)

    @property
    def is_problem(self) -> bool:
        return self.most_have_failed or self.failed_since_renewal >= MIN_FAILURES

    @property
    def is_undecided(self) -> bool:
        """Whether the latest failures must be counted, which takes another query."""
        if self.most_have_failed or self.errors.total() < MIN_FAILURES:
            return False
        return self.last_failure > self.last_renewal


def problems() -> list[Problem]:
    """Return what is wrong at the allowed tenants, or an empty list if all is well.

    It is a problem if most of a role's recent renewals have failed, or the latest ones have. So is
    a lost encryption key, and a circuit breaker that is refusing calls. This runs at most three
    queries, and makes no HTTP call.
    """
    since = timezone.now() - timedelta(minutes=WINDOW_MINUTES)
    tallies = _tallies(since)
    _count_latest_failures({key: tally for key, tally in tallies.items() if tally.is_undecided})
    found = [
        Problem(tenant, role, _describe(tenant, role, tally))
        for (tenant, role), tally in sorted(tallies.items())
        if tally.is_problem
    ]
    found += _key_problems()
    tenants = {tenant for tenant, _ in tallies} | {school.slug for school in conf.SCHOOLS.named}
    by_url = {server_for(School(tenant)).root_url: tenant for tenant in sorted(tenants)}
    for url, reason in circuit_breaker.refusing_circuits(by_url).items():
        if reason == circuit_breaker.RATE_LIMITED:
            text = gettext("%(name)s limits this site's calls. They fail at once until it stops.")
        else:
            text = gettext("%(name)s is not answering. Calls there fail at once until it does.")
        found.append(Problem(by_url[url], None, text % {"name": _name(by_url[url])}))
    return found


def _accounts() -> QuerySet[SchoolSoftAccount]:
    accounts = SchoolSoftAccount.rows().filter(role__in=conf.ROLES)
    return accounts.exclude(state=Lifecycle.DISCONNECTED).order_by()


def _tallies(since: datetime) -> dict[tuple[str, str], _Tally]:
    """Return a tally for each allowed tenant and role that has accounts."""
    has_error = Q(last_error_at__gte=since)
    # A sign-in clears the last error, but leaves its time in `doubted_at` until a refresh succeeds.
    failed = has_error | Q(doubted_at__gte=since)
    # A sign-in gives both columns the same value, and a refresh changes only one of them. So
    # does reading the children again, which makes the sign-in before it count as a renewal.
    is_sign_in = Q(facts_at__isnull=False, facts_at=F("refreshed_at"))
    renewed = Q(refreshed_at__gte=since) & ~is_sign_in
    rows = (
        _accounts()
        .values("school", "org_id", "role", "last_error")
        .annotate(
            failed=Count("pk", filter=failed),
            others=Count("pk", filter=ACTIVE & ~has_error),
            renewed=Count("pk", filter=renewed & ACTIVE & ~failed),
            last_renewal=Max("refreshed_at", filter=renewed),
            last_failure=Max(BEGAN, filter=ACTIVE & failed),
        )
    )
    tallies: dict[tuple[str, str], _Tally] = defaultdict(lambda: _Tally(since, since))
    for row in rows:
        if School(row["school"], row["org_id"]) in conf.SCHOOLS:
            tally = tallies[row["school"], row["role"]]
            tally.errors[row["last_error"]] += row["failed"]
            tally.renewed += row["renewed"]
            tally.others += row["others"]
            tally.last_renewal = max(tally.last_renewal, row["last_renewal"] or since)
            tally.last_failure = max(tally.last_failure, row["last_failure"] or since)
    return tallies


def _count_latest_failures(tallies: dict[tuple[str, str], _Tally]) -> None:
    """Count in each tally the accounts that have begun to fail since its last renewal.

    Accounts whose tokens were erased are left out, because people who have left look the same.
    """
    is_later = Q(pk__in=[])  # With no tallies, Django runs no query.
    for (tenant, role), tally in list(tallies.items())[:MAX_TALLIES]:
        is_later |= Q(school=tenant, role=role, began__gt=tally.last_renewal)
    rows = _accounts().alias(began=BEGAN).filter(ACTIVE, is_later)
    for tenant, org_id, role in rows.values_list("school", "org_id", "role")[:MAX_COUNTED]:
        if School(tenant, org_id) in conf.SCHOOLS:
            tallies[tenant, role].failed_since_renewal += 1


def _key_problems() -> list[Problem]:
    """Return a problem if the encryption key seems to be lost, and otherwise an empty list.

    This tries the oldest tokens of the last week. Newer ones may be from sign-ins since the loss,
    and older ones would keep the alarm on for ever.
    """
    week_ago = timezone.now() - timedelta(weeks=1)
    # Tokens expire in the order that they were issued, and only `expires_at` has an index.
    recent = _accounts().filter(ACTIVE, refreshed_at__gte=week_ago, expires_at__gte=week_ago)
    sample = list(recent.order_by("expires_at").values_list("school", "access_token")[:KEY_SAMPLE])
    lost = [tenant for tenant, token in sample if isinstance(token, Unreadable)]
    if not lost or not (isinstance(sample[0][1], Unreadable) or len(lost) > len(sample) / 2):
        return []
    text = gettext(
        "No key can decrypt some of the stored tokens. Put the old key back in "
        "SCHOOLSOFT_ENCRYPTION_KEYS or SECRET_KEY_FALLBACKS."
    )
    return [Problem(lost[0], None, text)]


def _describe(tenant: str, role: str, tally: _Tally) -> str:
    [(error, _count)] = tally.errors.most_common(1)
    cause = gettext("sent to sign in again")
    if error:
        cause = f"{error}: {gettext(exceptions.summary_of(error)).lower()}"
    text = ngettext(
        "At %(name)s (%(role)s), %(failed)d account has failed to renew in the last %(minutes)d "
        "minutes (%(cause)s), and %(renewed)d have succeeded.",
        "At %(name)s (%(role)s), %(failed)d accounts have failed to renew in the last %(minutes)d "
        "minutes (mostly %(cause)s), and %(renewed)d have succeeded.",
        tally.errors.total(),
    )
    text %= {
        "name": _name(tenant),
        "role": Role(role).label.lower(),
        "failed": tally.errors.total(),
        "renewed": tally.renewed,
        "minutes": WINDOW_MINUTES,
        "cause": cause,
    }
    if tally.most_have_failed:
        return text
    return " ".join([text, gettext("The latest renewals have all failed.")])


def _name(tenant: str) -> str:
    return conf.SCHOOLS.label(School(tenant))
