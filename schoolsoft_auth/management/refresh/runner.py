"""Carry out the plan for a run of schoolsoft_refresh."""

import itertools
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from ...accounts import ending, groups, profile
from ...exceptions import Inactive, NotAllowed, SchoolSoftError, TimedOut
from ...grants import Grant
from ...models import Role, SchoolSoftAccount
from ...tokens import doubt
from ...tokens.cookies import renew_cookies
from ...tokens.refresh import refresh
from ...tokens.streaks import MAX_FAILURES_IN_A_ROW, FailureStreaks
from ..workers import RateLimiter, in_parallel
from .plan import Plan, Task
from .report import Outcome, Report

T = TypeVar("T")


@dataclass
class Result:
    """What happened to a task's refresh and profile update. None means that it was not tried."""

    grant: Grant
    refresh: Outcome | SchoolSoftError | None = None
    profile: Outcome | SchoolSoftError | None = None


class Runner:
    """Does the work of schoolsoft_refresh, and passes each outcome to the report."""

    def __init__(self, report: Report, rate: float, workers: int, stop: threading.Event) -> None:
        self.report = report
        self.workers = workers
        self.stop = stop
        self.dry_run = report.dry_run
        self.rate_limiter = RateLimiter(rate)
        self.refresh_failures = FailureStreaks(MAX_FAILURES_IN_A_ROW)
        self.profile_timeouts = FailureStreaks(MAX_FAILURES_IN_A_ROW)

    def run(self, plan: Plan) -> None:
        """Carry out the plan, stopping early if the `stop` event is set.

        First disconnect the users selected by --forget-after, and erase expired tokens that cannot
        be refreshed. Then refresh old tokens and profiles. Finally, correct group memberships.
        """
        for grant in self._until_stopped(plan.grants_to_forget()):
            self._forget(grant)
        for grant in self._until_stopped(plan.expired_grants()):
            if self.dry_run or ending.end_if_expired(grant):
                self.report.expired += 1
        tasks = filter(self._needs_call, self._until_stopped(plan.tasks()))
        for result in in_parallel(self._perform, tasks, self.workers, lambda t: t.grant.row.db):
            self._record(result)
        if not self.dry_run:
            for account in self._until_stopped(plan.accounts_with_wrong_groups()):
                groups.sync_groups(account)
        for (_, tenant), errors in self.refresh_failures.errors.items():
            if len(errors) >= MAX_FAILURES_IN_A_ROW:
                self.report.add_stop(tenant, errors)

    def _until_stopped(self, items: Iterable[T]) -> Iterator[T]:
        return itertools.takewhile(lambda _: not self.stop.is_set(), items)

    def _forget(self, grant: Grant) -> None:
        try:
            if not self.dry_run:
                ending.disconnect(grant, forgotten=True)
        except SchoolSoftError as error:
            self.report.add(grant, error)
        else:
            self.report.add(grant, Outcome.DISCONNECTED)

    def _needs_call(self, task: Task) -> bool:
        """Return whether the task's HTTP calls should be made.

        If the tokens are unusable, the user is inactive or this is a dry run, the calls are skipped
        and this method adds the outcome to the report. If the server has failed too many times in a
        row, they are skipped and this method reports nothing.
        """
        if self.refresh_failures.limit_reached(task.grant):
            return False
        try:
            task.grant.require_usable()
            if not task.grant.user.is_active:
                raise Inactive
        except SchoolSoftError as error:
            if task.refresh:
                outcome = Outcome.SKIPPED if isinstance(error, NotAllowed) else error
                self.report.add(task.grant, outcome)
            return False
        if self.dry_run and task.refresh:
            self.report.add(task.grant, Outcome.REFRESHED)
        if self.dry_run and task.update_profile:
            self.report.add_profile(task.grant, Outcome.REFRESHED)
        return not self.dry_run

    def _perform(self, task: Task) -> Result:
        """Make a task's calls and return the result. With --workers, this runs in a thread."""
        grant = task.grant
        result = Result(grant)
        update_profile = task.update_profile and not self.profile_timeouts.limit_reached(grant)
        if task.refresh or (update_profile and grant.needs_refresh):
            self.rate_limiter.wait()
            try:
                refreshed = refresh(grant)
            except SchoolSoftError as error:
                return Result(grant, refresh=error)
            grant = refreshed.grant
            result.refresh = Outcome.REFRESHED if refreshed.by_this_worker else Outcome.SKIPPED
        if update_profile and not self.stop.is_set():
            result.profile = self._update_profile(grant)
        return result

    def _update_profile(self, account: SchoolSoftAccount) -> Outcome | SchoolSoftError:
        try:
            # update_profile() asks SchoolSoft which school a student attends. That needs cookies.
            if account.role == Role.STUDENT:
                self.rate_limiter.wait()
                account = renew_cookies(account, None)
            self.rate_limiter.wait()
            doubt.update(profile.update_profile(account), was_accepted=True)
        except SchoolSoftError as error:
            return error
        return Outcome.REFRESHED

    def _record(self, result: Result) -> None:
        if outcome := result.refresh:
            self.report.add(result.grant, outcome)
            error = outcome if isinstance(outcome, SchoolSoftError) else None
            self.refresh_failures.record(result.grant, error)
        if outcome := result.profile:
            self.report.add_profile(result.grant, outcome)
            timeout = outcome if isinstance(outcome, TimedOut) else None
            self.profile_timeouts.record(result.grant, timeout)
