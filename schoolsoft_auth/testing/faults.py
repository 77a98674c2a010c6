"""The named faults that a sandbox's fail() can inject."""

import functools
import gzip
import html
from collections.abc import Callable

from .http_server import Call, Reply, redirect


def error_page(call: Call, status: int) -> Reply:
    """Return an HTML error page that echoes the request, secrets included, as a real one might."""
    echo = html.escape(f"{call.target} {call.body.decode(errors='replace')} {call.headers}")
    return Reply(f"<html><h1>Sandbox fault</h1><pre>{echo}</pre></html>", status)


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
