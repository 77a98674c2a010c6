"""Server processes. In each, eight callers ask for one page at once, and print what they got."""

import asyncio
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor

from asgiref.testing import ApplicationCommunicator
from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.test import RequestFactory

CALLERS = 8


def over_wsgi(application, url, cookie):
    statuses = []
    environ = RequestFactory().get(url, HTTP_COOKIE=cookie).environ
    response = application(environ, lambda status, headers: statuses.append(int(status[:3])))
    response.close()
    return statuses[0], response.content.decode()


async def over_asgi(application, url, cookie):
    path, _, query = url.partition("?")
    scope = {"type": "http", "method": "GET", "path": path, "query_string": query.encode()}
    caller = ApplicationCommunicator(
        application, scope | {"headers": [(b"cookie", cookie.encode()), (b"host", b"testserver")]}
    )
    await caller.send_input({"type": "http.request"})
    start, body = await caller.receive_output(60), await caller.receive_output(60)
    await caller.wait()
    return start["status"], body["body"].decode()


async def all_over_asgi(application, requests):
    return await asyncio.gather(*(over_asgi(application, *request) for request in requests))


if __name__ == "__main__":
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.site.settings"
    count, protocol, url, cookie, overrides = sys.argv[1:]
    application = get_wsgi_application() if protocol == "wsgi" else get_asgi_application()
    for name, value in json.loads(overrides).items():
        setattr(settings, name, value)
    __import__(settings.ROOT_URLCONF)
    for _ in range(int(count) - 1):  # As gunicorn --preload does.
        if os.fork() == 0:
            break
    if protocol == "wsgi":
        with ThreadPoolExecutor(CALLERS) as pool:
            got = list(pool.map(lambda _: over_wsgi(application, url, cookie), range(CALLERS)))
    else:
        got = asyncio.run(all_over_asgi(application, [(url, cookie)] * CALLERS))
    os.write(1, json.dumps(got).encode() + b"\n")
    os._exit(0)
