"""Carry out the plan for a run of schoolsoft_refresh."""

import itertools
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from ...accounts import ending, groups, profile
from ...exceptions import Inactive, NotAllowed, RateLimited, SchoolSoftError, TimedOut
from ...grants import Grant
from ...models import Role, SchoolSoftAccount
from ...tokens import doubt
from ...tokens.cookies import renew_cookies
from ...tokens.refresh import refresh
from ...tokens.streaks import MAX_FAILURES_IN_A_ROW, FailureStreaks
from ..workers import RateLimiter, in_parallel
from .plan import Plan, Task
from .report import Outcome, Report
from .waits import Backlog, Backlogs

T = TypeVar("T")
# What a refresh or a profile update has ended in.
Done = Outcome | SchoolSoftError


@dataclass
class Result:
    """What happened to a task's refresh and profile update. None means that it was not tried."""

    grant: Grant
    refresh: Done | None = None
    profile: Done | None = None


class Runner:
    """Does the work of schoolsoft_refresh, and passes each outcome to the report."""

    def __init__(self, report: Report, rate: float, workers: int, stop: threading.Event) -> None:
        self.report = report
        self.workers = workers
        self.stop = stop
        self.dry_run = report.dry_run
        self.rate_limiter = RateLimiter(rate)
        self.refresh_failures = FailureStreaks(MAX_FAILURES_IN_A_ROW, by_role=True)
        self.profile_timeouts = FailureStreaks(MAX_FAILURES_IN_A_ROW, by_role=False)
        self.backlogs = Backlogs()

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
        self._perform_all(self._to_perform(plan.tasks()), self.workers)
        self._work_off_backlogs(plan)
        if not self.dry_run:
            for account in self._until_stopped(plan.accounts_with_wrong_groups()):
                groups.sync_groups(account)
        for place, errors in self.refresh_failures.errors.items():
            if len(errors) >= MAX_FAILURES_IN_A_ROW:
                self.report.add_stop(place, errors)
        for backlog in self.backlogs.unfinished():
            self.report.add_backlog(backlog)

    def _work_off_backlogs(self, plan: Plan) -> None:
        """Wait for each tenant that has answered 429, and then go on with its tasks."""
        while backlog := self.backlogs.next_to_resume():
            if self.stop.wait(backlog.seconds_left):
                return
            tasks = self._to_perform(plan.reload(backlog.model, backlog.resume()))
            # Make the first call alone, because an open circuit breaker lets only one through.
            self._perform_all(itertools.islice(tasks, 1), workers=1)
            self._perform_all(tasks, self.workers)

    def _to_perform(self, tasks: Iterable[Task]) -> Iterator[Task]:
        """Yield the tasks whose calls should be made now. Set aside those that must wait."""
        for task in filter(self._needs_call, self._until_stopped(tasks)):
            backlog = self.backlogs.of(task.grant)
            if backlog.until is None:
                yield task
            else:
                backlog.pks.append(task.grant.pk)

    def _perform_all(self, tasks: Iterable[Task], workers: int) -> None:
        for result in in_parallel(self._perform, tasks, workers, lambda task: task.grant.row.db):
            self._record(result)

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
        has_given_up = self.profile_timeouts.limit_reached(grant)
        has_given_up |= self.backlogs.of(grant).skips_profiles
        update_profile = task.update_profile and not has_given_up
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

    def _update_profile(self, account: SchoolSoftAccount) -> Done:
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
        """Report and count a task's outcomes. After a 429, set the task aside instead."""
        backlog = self.backlogs.of(result.grant)
        if result.refresh:
            self._record_refresh(result.grant, result.refresh, backlog)
        if result.profile:
            self._record_profile(result.grant, result.profile, backlog)

    def _record_refresh(self, grant: Grant, outcome: Done, backlog: Backlog) -> None:
        if isinstance(outcome, RateLimited):
            backlog.add(grant, outcome.retry_after)
            return
        backlog.waits_in_vain = 0
        self.report.add(grant, outcome)
        error = outcome if isinstance(outcome, SchoolSoftError) else None
        self.refresh_failures.record(grant, error)

    def _record_profile(self, grant: Grant, outcome: Done, backlog: Backlog) -> None:
        if not isinstance(outcome, RateLimited):
            backlog.waits_in_vain = backlog.waits_for_profiles = 0
        else:
            if backlog.until is None:
                backlog.waits_for_profiles += 1
            if not backlog.skips_profiles:
                backlog.add(grant, outcome.retry_after)
                return
        self.report.add_profile(grant, outcome)
        timeout = outcome if isinstance(outcome, TimedOut) else None
        self.profile_timeouts.record(grant, timeout)
