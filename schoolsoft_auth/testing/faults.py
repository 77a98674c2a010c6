"""The named faults that a sandbox's fail() can inject."""

import functools
import gzip
import html
from collections.abc import Callable

from .http_server import Call, Reply, redirect

PAGE = """<html lang="en">
<meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark">
<body style="max-width: 40rem; margin: 3rem auto; padding: 0 1rem; font: 1rem/1.5 system-ui">
<h1>Sandbox fault</h1>{link}
<pre style="white-space: pre-wrap; overflow-wrap: anywhere">{echo}</pre></html>"""
CONTROLS_LINK = """<p><a href="/">The sandbox's controls</a> turn an outage on and off.</p>"""


def error_page(call: Call, status: int) -> Reply:
    """Return an HTML error page that echoes the request, secrets included, as a real one might.

    Cookies are left out. A browser sends them to every port of a host, so they would include the
    session cookie of the developer's own site.
    """
    headers = [
        f"{name}: {value}" for name, value in call.headers.items() if name.lower() != "cookie"
    ]
    echo = "\n".join([call.target, call.body.decode(errors="replace"), *headers])
    link = CONTROLS_LINK if call.has_controls else ""
    return Reply(PAGE.format(link=link, echo=html.escape(echo)), status)


@functools.cache
def _bomb() -> bytes:
    return gzip.compress(bytes(64 * 2**20), compresslevel=1)


FAULTS: dict[str, Callable[[Call], Reply]] = {
    "html": lambda call: error_page(call, 200),
    "nonsense": lambda call: Reply({"echo": call.target}),
    "redirect": lambda call: redirect(f"/elsewhere?from={call.target}", 302),
    "no_client": lambda call: Reply({"userMessage": "Ingen klient"}, 400),
    "bad_headers": lambda call: Reply(b"", 502, [("X-Echo", f"\r\nbroken {call.target}")]),
    "huge": lambda call: Reply(_bomb(), 200, [("Content-Encoding", "gzip")]),
    "cut": lambda call: Reply(delivery="cut"),
    "cut_body": lambda call: Reply({"echo": call.target}, delivery="cut_body"),
    "drip": lambda call: Reply(b" " * 2000, delivery="drip"),
    "drip_headers": lambda call: Reply(b"", 200, [("X-Slow", "." * 2000)], "drip_headers"),
}
