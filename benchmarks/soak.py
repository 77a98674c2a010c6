"""`make soak`: the demo under gunicorn and Celery, while SchoolSoft fails, hangs and refuses."""

import argparse
import logging
import os
import random
import socket
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from io import StringIO

import redis
import requests
from django.core.management import CommandError, call_command

from schoolsoft_auth.testing import Sandbox

from .tools import demo_site, scratch_database

ACCOUNTS, LIFETIME, CALLERS, BURST = 200, 4, 4, 3
RELOADING = 20
MUST_BE_NONE = [
    "refresh tokens spent twice",
    "accounts signed out",
    "500s",
    "grants erased",
    "grants not in doubt",
    "not working afterwards",
    "problems afterwards",
]
MUST_BE_SOME = ["refreshes", "problems reported"]
# The status and the body with which every refresh is refused, by the name of the phase.
REFUSALS = {
    "A gateway answers each refresh with 401": (401, {"message": "Unauthorized"}),
    "SchoolSoft demands an update at each refresh": (400, {"userMessage": "update the app"}),
}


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


def load(url, cookies):
    return requests.get(url, cookies=cookies, allow_redirects=False, timeout=120).status_code


def job_status(job):
    status = job.get(timeout=60, propagate=False)
    return status if isinstance(status, int) else 500


def visit(url, people, end, seed):
    """Until `end`, send a job and several page loads for one account at the same moment."""
    from .jobs import fetch_lunch

    chance, seen, jobs = random.Random(seed), [], []
    with ThreadPoolExecutor(BURST) as pool:
        while time.monotonic() < end:
            pk, cookies = chance.choice(people)
            jobs.append((pk, fetch_lunch.delay(pk)))
            seen += [
                ("page", pk, status) for status in pool.map(partial(load, url), [cookies] * BURST)
            ]
    return seen + [("job", pk, job_status(job)) for pk, job in jobs]


def failing(sandbox, url, people, seconds):
    from schoolsoft_auth.models import SchoolSoftAccount

    sandbox.fail(chance=0.1)
    end = time.monotonic() + seconds
    with ThreadPoolExecutor(CALLERS) as pool:
        seen = [
            row
            for rows in pool.map(lambda n: visit(url, people, end, n), range(CALLERS))
            for row in rows
        ]

    sandbox.recover()
    dead = SchoolSoftAccount.objects.exclude(state="active").values_list("user", flat=True)
    statuses = Counter(status for *_, status in seen)
    return {
        "requests": sum(source == "page" for source, *_ in seen),
        "jobs": sum(source == "job" for source, *_ in seen),
        "answered 200": statuses[200],
        "answered 503": statuses[503],
        "refreshes": sandbox.steps().count("refresh"),
        "refresh tokens spent twice": sandbox.spent_twice,
        "accounts signed out": len({*dead, *(pk for _, pk, s in seen if s in (302, 401, 403))}),
        "500s": statuses[500],
    }


def hanging(sandbox, url, people, seconds):
    from schoolsoft_auth.conf import conf

    def reload(cookies):
        while time.monotonic() < end:
            statuses.append(load(url, cookies))
            time.sleep(1)

    warm_up = conf.TIMEOUT + 2  # The first calls have timed out after this long.
    end, statuses, times = time.monotonic() + warm_up + seconds, [], []
    sandbox.fail(how="drip_headers")
    with ThreadPoolExecutor(RELOADING) as pool:
        pupils = [pool.submit(reload, cookies) for _, cookies in people[:RELOADING]]
        time.sleep(warm_up)
        while (start := time.monotonic()) < end:
            assert load(f"{url}/accounts/login/", people[-1][1]) == 200
            times.append(time.monotonic() - start)
            time.sleep(0.1)
    for pupil in pupils:
        pupil.result()
    sandbox._faults.clear()  # recover() would also close the site's circuit breaker.
    start = time.monotonic()
    while load(url, people[0][1]) != 200 and time.monotonic() - start < 120:
        time.sleep(0.5)
    return {
        "requests": len(statuses),
        "slowest other page, ms": round(max(times) * 1000),
        "its limit, ms": round(conf.TIMEOUT * 100),
        "seconds to notice the end": round(time.monotonic() - start),
        "500s": statuses.count(500),
    }


def everyone(url, people):
    """Load the page and run the job once for each account. Return all the statuses."""
    from .jobs import fetch_lunch

    jobs = [fetch_lunch.delay(pk) for pk, _ in people]
    with ThreadPoolExecutor(CALLERS) as pool:
        pages = list(pool.map(partial(load, url), [cookies for _, cookies in people]))
    return pages + [job_status(job) for job in jobs]


def cron():
    """Run schoolsoft_refresh for every account, without its usual pauses between the calls."""
    with suppress(CommandError):
        call_command(
            "schoolsoft_refresh", older_than=0, rate=1000, stdout=StringIO(), stderr=StringIO()
        )


def refusing(sandbox, url, people, status, body):
    from schoolsoft_auth import health
    from schoolsoft_auth.grants import IN_DOUBT
    from schoolsoft_auth.models import SchoolSoftAccount

    sandbox.fail("refresh", status, body=body)
    time.sleep(LIFETIME)  # Every access token has expired after this long.
    statuses = everyone(url, people)
    for _ in range(3):
        cron()
    doubted = SchoolSoftAccount.objects.filter(IN_DOUBT).count()
    erased = SchoolSoftAccount.objects.filter(refresh_token="").count()
    # A problem without a role is an open circuit breaker, and says nothing about the refusals.
    reported = [problem for problem in health.problems() if problem.role]

    sandbox.recover()
    afterwards = everyone(url, people)
    return {
        "grants not in doubt": len(people) - doubted,
        "grants erased": erased,
        "problems reported": len(reported),
        "500s": statuses.count(500),
        "not working afterwards": len(afterwards) - afterwards.count(200),
        "problems afterwards": len(health.problems()),
        "refresh tokens spent twice": sandbox.spent_twice,
    }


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
    # Discard the servers' output, because they log every injected fault.
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    spawn(running, "gunicorn", "-w4", f"-bfd://{fd}", "demo_project.wsgi", pass_fds=[fd], **quiet)
    spawn(running, "celery", "-A", "benchmarks.jobs", "worker", "-c2", "--without-mingle", **quiet)

    added = [sandbox.add(f"sample{number}") for number in range(ACCOUNTS)]
    sessions = {str(person.id): sign_in(url, person.username) for person in added}
    people = [(a.user_id, sessions[a.subject]) for a in SchoolSoftAccount.objects.all()]
    logging.getLogger("schoolsoft_auth").setLevel(logging.ERROR)
    yield "One call in ten fails", failing(sandbox, url, people, seconds)
    yield "SchoolSoft hangs", hanging(sandbox, url, people, seconds)
    for phase, (status, body) in REFUSALS.items():
        yield phase, refusing(sandbox, url, people, status, body)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="of each of the first two phases")
    failed = False
    with ExitStack() as running:
        for phase, counts in soak(running, parser.parse_args().seconds):
            print(phase, *(f"  {name:28}{n:6}" for name, n in counts.items()), sep="\n", flush=True)
            failed |= any(counts.get(name) for name in MUST_BE_NONE)
            failed |= any(counts.get(name) == 0 for name in MUST_BE_SOME)
    sys.exit(failed)
