"""The admin list, the health query and two commands on PostgreSQL, at up to 100,000 accounts."""

import os
import re
import statistics
import subprocess
import sys
import time
from datetime import timedelta
from functools import partial
from pathlib import Path

import django
from cryptography.fernet import Fernet
from django.core.management import call_command
from django.db import connection
from django.db.models import F
from django.test import Client, override_settings
from django.urls import include, path
from django.utils import timezone

from .tools import demo_site, interleave, ratio, scratch_database

PAGE = "/admin/schoolsoft_auth/schoolsoftaccount/"
BASELINE = "admin list without problems"
VIEWS = {
    BASELINE: "/without-problems/",
    "admin list": PAGE,
    "admin by expiry": f"{PAGE}?o=3",
    "admin by status": f"{PAGE}?status=expired",
    "admin by school": f"{PAGE}?school=sandbox",
    "admin search": f"{PAGE}?q=Lindqvist",
    "admin search with a school": f"{PAGE}?q=Lindqvist+sandbox",
}
# The most that each may cost at the largest size, as a multiple of the baseline's time.
LIMITS = {"health.problems()": 1.0, "admin list": 1.6}
SMALL = 10_000
LARGE = 100_000
PER_PAGE = 100
COMMANDS = ["schoolsoft_refresh --dry-run", "schoolsoft_rotate_keys"]
urlpatterns = []


def add_views():
    """Serve the demo, and also its admin list with no call to `health.problems()`."""
    from django.contrib import admin

    from schoolsoft_auth.models import SchoolSoftAccount

    view = admin.site.admin_view(admin.site.get_model_admin(SchoolSoftAccount).changelist_view)
    urlpatterns[:] = [
        path("without-problems/", view, {"extra_context": {"problems": []}}),
        path("", include("demo_project.urls")),
    ]


def sample_user(number):
    """Return an unsaved user. One page of users have the name that the search asks for."""
    from django.contrib.auth.models import User

    last_name = "Lindqvist" if number < PER_PAGE else "Andersson"
    return User(username=f"sample{number}", first_name="Sample", last_name=last_name)


def fill(start, stop):
    from django.contrib.auth.models import User

    from schoolsoft_auth.models import SchoolSoftAccount

    secrets = {"access_token": "a" * 600, "refresh_token": "r" * 64, "cookies_json": "{}"}
    old = timezone.now() - timedelta(days=2)
    for first in range(start, stop, 2000):
        users = User.objects.bulk_create(map(sample_user, range(first, first + 2000)))
        SchoolSoftAccount.objects.bulk_create(
            SchoolSoftAccount(
                user=user,
                school="sandbox",
                subject=user.pk,
                refreshed_at=old,
                expires_at=old + timedelta(seconds=user.pk),
                **secrets,
            )
            for user in users
        )
    connection.cursor().execute("VACUUM ANALYZE")


def set_last_error(name, when, renewed_at=None):
    """Give every account this error. With `renewed_at`, six in ten were renewed then instead."""
    from schoolsoft_auth.models import SchoolSoftAccount

    old = timezone.now() - timedelta(days=2)
    SchoolSoftAccount.objects.update(last_error=name, last_error_at=when, refreshed_at=old)
    if renewed_at:
        renewed = SchoolSoftAccount.objects.alias(digit=F("pk") % 10).filter(digit__lt=6)
        renewed.update(last_error="", last_error_at=None, refreshed_at=renewed_at)
    # The update has doubled the table's size, which would slow every later measurement.
    connection.cursor().execute(f"VACUUM FULL {SchoolSoftAccount._meta.db_table}")
    connection.cursor().execute("VACUUM ANALYZE")


def measure_admin(client, names, is_failing):
    """Print the times of `health.problems()` and of these views. Return those above their limit."""
    from schoolsoft_auth import health

    def load(name):
        text = client.get(VIEWS[name]).text
        assert text.count("text schoolsoft-expired") == PER_PAGE, name
        assert ("failed to renew" in text) == (is_failing and name != BASELINE), name

    def check_health():
        assert bool(health.problems()) == is_failing

    work = {"health.problems()": check_health} | {name: partial(load, name) for name in names}
    times = interleave(work, rounds=15, repeats=1)
    ratios = {name: ratio(samples, times[BASELINE]) for name, samples in times.items()}
    for name, samples in times.items():
        print(f"  {name:30}{statistics.median(samples) * 1e3:7.1f} ms{ratios[name]:7.2f}")
    return [name for name, limit in LIMITS.items() if ratios[name] > limit]


def measure_size(client, size):
    """Measure with all, some and no accounts failing. Return what is above its limit."""
    from schoolsoft_auth.models import SchoolSoftAccount

    print(f"\n{size:,} accounts, all failing:")
    set_last_error("UnclearRefusal", timezone.now())
    failing = measure_admin(client, [BASELINE, "admin list"], is_failing=True)
    now = timezone.now()
    earlier = now - timedelta(minutes=1)
    print(f"\n{size:,} accounts, four in ten failed before the others renewed:")
    set_last_error("TimedOut", earlier, renewed_at=now)
    failing += measure_admin(client, [BASELINE, "admin list"], is_failing=False)
    print(f"\n{size:,} accounts, the latest four in ten failing:")
    set_last_error("TimedOut", now, renewed_at=earlier)
    failing += measure_admin(client, [BASELINE, "admin list"], is_failing=True)
    # This makes `problems()` read the whole table twice.
    print(f"\n{size:,} accounts, only the latest three failing:")
    set_last_error("TimedOut", earlier - timedelta(minutes=1), renewed_at=earlier)
    last = SchoolSoftAccount.objects.exclude(last_error="").order_by("-pk")[:3]
    SchoolSoftAccount.objects.filter(pk__in=last).update(last_error_at=now)
    failing += measure_admin(client, [BASELINE, "admin list"], is_failing=True)
    print(f"\n{size:,} accounts, calm:")
    set_last_error("", None)
    calm = measure_admin(client, VIEWS, is_failing=False)
    return [name for name in LIMITS if name in failing + calm]


def measure_commands(size, keys):
    keys.insert(0, Fernet.generate_key().decode())
    env = os.environ | {"SCHOOLSOFT_ENCRYPTION_KEYS": ",".join(keys)}
    for command in COMMANDS:
        child = [sys.executable, "-m", "benchmarks.scale", *command.split()]
        summary, cost = subprocess.check_output(child, env=env, text=True).splitlines()
        assert summary.startswith(f"{size} "), summary
        print(f"  {command:30}{cost}", flush=True)


def run_and_report(arguments):
    django.setup()
    start = time.perf_counter()
    call_command(*arguments)
    # Read VmHWM, because ru_maxrss starts from the size of the parent process.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    print(f"{time.perf_counter() - start:7.1f} s  {peak / 1024:.0f} MB")


def main():
    with scratch_database() as url, demo_site(DATABASE_URL=url):
        from django.conf import settings
        from django.contrib.auth.models import User

        client = Client(SERVER_NAME="localhost")
        client.force_login(User.objects.create_superuser("admin"))
        add_views()
        settings.SCHOOLSOFT_ENCRYPTION_KEYS = keys = []
        too_slow = {}
        for start, size in ((0, SMALL), (SMALL, LARGE)):
            fill(start, size)
            with override_settings(ROOT_URLCONF=__name__):
                too_slow[size] = measure_size(client, size)
            measure_commands(size, keys)
    if missed := [f"{name} is above {LIMITS[name]}" for name in too_slow[LARGE]]:
        sys.exit(f"Relative to the {BASELINE}, at {LARGE:,} accounts: {', '.join(missed)}.")


if __name__ == "__main__":
    if sys.argv[1:]:
        run_and_report(sys.argv[1:])
    else:
        main()
