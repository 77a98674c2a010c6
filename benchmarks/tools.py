import os
import random
import statistics
import sys
import tempfile
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import django
import psycopg


@contextmanager
def scratch_database():
    """Yield the URL of a new PostgreSQL database on the server of DATABASE_URL."""
    server = os.environ.get("DATABASE_URL", "postgres://postgres@127.0.0.1:5432/postgres")
    name = f"schoolsoft_scratch_{os.getpid()}"
    try:
        admin = psycopg.connect(server, autocommit=True)
    except psycopg.Error as error:
        sys.exit(f"This needs PostgreSQL; set DATABASE_URL. {error}")
    with admin:
        admin.execute(f"CREATE DATABASE {name}")
        try:
            yield urlsplit(server)._replace(path=name).geturl()
        finally:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


@contextmanager
def demo_site(**environment):
    """Set up and migrate the demo project, for this process and its children, without its .env."""
    from django.core.management import call_command

    with tempfile.TemporaryDirectory() as folder:
        for name in [name for name in os.environ if name.startswith("SCHOOLSOFT_")]:
            del os.environ[name]
        os.environ.update(environment, DEMO_DIR=folder, ENV_FILE=f"{folder}/none")
        os.environ["DJANGO_SETTINGS_MODULE"] = "demo_project.settings"
        django.setup()
        call_command("migrate", verbosity=0)
        yield


def interleave(work, rounds, repeats):
    """Return the seconds per call of each function, round by round, in a seeded shuffled order."""
    times, order, chance = {name: [] for name in work}, list(work), random.Random(0)
    for _ in range(rounds + 1):
        chance.shuffle(order)
        for name in order:
            start = time.perf_counter()
            for _ in range(repeats):
                work[name]()
            times[name].append((time.perf_counter() - start) / repeats)
    return {name: samples[1:] for name, samples in times.items()}  # The first round warms up.


def ratio(samples, baseline):
    return statistics.median(a / b for a, b in zip(samples, baseline, strict=True))
