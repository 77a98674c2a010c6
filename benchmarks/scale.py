"""The admin list and the two commands on PostgreSQL, at 10,000 and 100,000 accounts."""

import os
import re
import statistics
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import django
from cryptography.fernet import Fernet
from django.core.management import call_command
from django.db import connection
from django.test import Client
from django.utils import timezone

from .tools import demo_site, interleave, scratch_database

PAGE = "/admin/schoolsoft_auth/schoolsoftaccount/"
VIEWS = {"admin list": "", "admin by expiry": "?o=3", "admin by status": "?status=expired"}
COMMANDS = ["schoolsoft_refresh --dry-run", "schoolsoft_rotate_keys"]


def fill(start, stop):
    from django.contrib.auth.models import User

    from schoolsoft_auth.models import SchoolSoftAccount

    secrets = {"access_token": "a" * 600, "refresh_token": "r" * 64, "cookies_json": "{}"}
    old = timezone.now() - timedelta(days=2)
    for first in range(start, stop, 2000):
        users = User.objects.bulk_create(
            User(username=f"sample{n}") for n in range(first, first + 2000)
        )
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

        def load(query):
            assert client.get(PAGE + query).text.count("text schoolsoft-expired") == 100

        settings.SCHOOLSOFT_ENCRYPTION_KEYS = keys = []
        for start, size in ((0, 10_000), (10_000, 100_000)):
            fill(start, size)
            print(f"\n{size:,} accounts:")
            work = {name: lambda query=query: load(query) for name, query in VIEWS.items()}
            for name, samples in interleave(work, rounds=15, repeats=1).items():
                print(f"  {name:30}{statistics.median(samples) * 1e3:7.1f} ms")
            measure_commands(size, keys)


if __name__ == "__main__":
    run_and_report(sys.argv[1:]) if sys.argv[1:] else main()
