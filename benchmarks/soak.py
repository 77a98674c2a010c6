"""`make soak`: the demo under gunicorn and Celery, with short tokens and a failing SchoolSoft."""

import argparse
import os
import random
import socket
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import redis
import requests

from schoolsoft_auth.testing import Sandbox

from .tools import demo_site, scratch_database

ACCOUNTS, LIFETIME, CALLERS, BURST = 200, 4, 4, 3


def spawn(running, *arguments, **options):
    process = running.enter_context(subprocess.Popen([sys.executable, "-m", *arguments], **options))
    running.callback(process.terminate)


def sign_in(url, username):
    with requests.Session() as browser:
        browser.get(f"{url}/accounts/login/", timeout=60)
        fields = {"username": username, "password": "sandbox"}
        fields["csrfmiddlewaretoken"] = browser.cookies["csrftoken"]
        browser.post(f"{url}/accounts/login/", fields, allow_redirects=False, timeout=60)
        return {"sessionid": browser.cookies["sessionid"]}


def visit(url, people, end, seed):
    """Until `end`, send a job and several page loads for one account at the same moment."""
    from .jobs import fetch_lunch

    def load(cookies):
        return requests.get(url, cookies=cookies, allow_redirects=False, timeout=60).status_code

    chance, seen, jobs = random.Random(seed), [], []
    with ThreadPoolExecutor(BURST) as pool:
        while time.monotonic() < end:
            pk, cookies = chance.choice(people)
            jobs.append((pk, fetch_lunch.delay(pk)))
            seen += [("page", pk, status) for status in pool.map(load, [cookies] * BURST)]
    for pk, job in jobs:
        status = job.get(timeout=60, propagate=False)
        seen.append(("job", pk, status if isinstance(status, int) else 500))
    return seen


def soak(running, seconds):
    sandbox = running.enter_context(Sandbox(lifetime=LIFETIME))
    sandbox.cookie_lifetime = 2 * LIFETIME
    cache_url = os.environ.get("CACHE_URL", "redis://127.0.0.1:6379/0")
    store, prefix = redis.Redis.from_url(cache_url), f"schoolsoft-soak-{os.getpid()}:"
    store.ping()
    running.callback(lambda: [store.delete(key) for key in store.scan_iter(f"{prefix}*")])
    database = running.enter_context(scratch_database())
    environment = {"DATABASE_URL": database, "CACHE_URL": cache_url, "SOAK_PREFIX": prefix}
    running.enter_context(demo_site(SANDBOX_URL=sandbox.url, **environment))
    from schoolsoft_auth.models import SchoolSoftAccount

    listener = running.enter_context(socket.create_server(("127.0.0.1", 0)))
    url, fd = f"http://127.0.0.1:{listener.getsockname()[1]}", listener.fileno()
    # Every injected fault is logged, so the logs would bury the result.
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    spawn(running, "gunicorn", "-w4", f"-bfd://{fd}", "demo_project.wsgi", pass_fds=[fd], **quiet)
    spawn(running, "celery", "-A", "benchmarks.jobs", "worker", "-c2", "--without-mingle", **quiet)

    added = [sandbox.add(f"sample{number}") for number in range(ACCOUNTS)]
    sessions = {str(person.id): sign_in(url, person.username) for person in added}
    people = [(a.user_id, sessions[a.subject]) for a in SchoolSoftAccount.objects.all()]
    sandbox.fail(chance=0.1)
    end = time.monotonic() + seconds
    with ThreadPoolExecutor(CALLERS) as pool:
        seen = [
            row
            for rows in pool.map(lambda n: visit(url, people, end, n), range(CALLERS))
            for row in rows
        ]

    dead = SchoolSoftAccount.objects.exclude(state="active").values_list("user", flat=True)
    statuses = Counter(status for *_, status in seen)
    return {
        "requests": sum(kind == "page" for kind, *_ in seen),
        "jobs": sum(kind == "job" for kind, *_ in seen),
        "answered 200": statuses[200],
        "answered 503": statuses[503],
        "refreshes": sandbox.steps().count("refresh"),
        "refresh tokens spent twice": sandbox.spent_twice,
        "accounts signed out": len({*dead, *(pk for _, pk, s in seen if s in (302, 401, 403))}),
        "500s": statuses[500],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    with ExitStack() as running:
        counts = soak(running, parser.parse_args().seconds)
    for name, count in counts.items():
        print(f"{name:28}{count:6}")
    sys.exit(any(list(counts.values())[-3:]) or not counts["refreshes"])
