"""The small HTTP server that the sandboxes run on, and its request and response classes."""

import contextlib
import json
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, unquote_to_bytes

Headers = list[tuple[str, str]]


@dataclass
class Call:
    """A request that a sandbox has received."""

    method: str
    path: str
    query: dict[str, str] = field(repr=False)
    headers: Message = field(repr=False)
    body: bytes = field(repr=False)
    target: str = field(repr=False)
    connection: int = field(repr=False)
    step: str = ""
    # Whether the sandbox that received the call has a control page at its root.
    has_controls: bool = field(default=False, repr=False)

    @property
    def json(self) -> dict[str, Any]:
        """The body as a dict if it is a JSON object sent as application/json, or else {}."""
        with contextlib.suppress(ValueError):
            value = json.loads(self.body)
            if isinstance(value, dict) and self.headers.get_content_type() == "application/json":
                return value
        return {}

    @property
    def form(self) -> dict[str, str]:
        """The body as a dict if it is form-encoded, and otherwise {}."""
        is_form = self.headers.get_content_type() == "application/x-www-form-urlencoded"
        return dict(parse_qsl(self.body.decode(errors="replace"))) if is_form else {}

    @property
    def bearer(self) -> str:
        """The Bearer token from the Authorization header, or "" if there is none."""
        scheme, _, token = self.headers.get("Authorization", "").partition(" ")
        return token if scheme == "Bearer" else ""


@dataclass
class Reply:
    """A sandbox's response. Bytes are sent unchanged, a string as HTML, and the rest as JSON."""

    data: Any = b""
    status: int = 200
    headers: Headers = field(default_factory=list)
    # How to send the reply badly: "drip" or "drip_headers" sends it slowly, and "cut" or "cut_body"
    # closes the connection early. The default sends it normally.
    delivery: str = ""

    def encode(self) -> tuple[bytes, bytes]:
        """Return the response's header block and its body, as bytes."""
        body = self.data
        kind = "application/octet-stream"
        if isinstance(body, str):
            body = body.encode()
            kind = "text/html; charset=utf-8"
        elif not isinstance(body, bytes):
            body = json.dumps(body).encode()
            kind = "application/json"
        headers = [("Content-Length", str(len(body))), *self.headers]
        if not any(name.lower() == "content-type" for name, _ in headers):
            headers.append(("Content-Type", kind))
        lines = [f"HTTP/1.1 {self.status} Sandbox", *(f"{n}: {v}" for n, v in headers), "", ""]
        return "\r\n".join(lines).encode("latin-1", "replace"), body


def redirect(location: str, status: int = 303, headers: Headers | None = None) -> Reply:
    """Return a reply that redirects to `location`."""
    return Reply(b"", status, [("Location", location), *(headers or [])])


def _decode(path: str) -> str:
    """Return the percent-decoded path. Try UTF-8, then Latin-1, which HTTP headers use."""
    raw = unquote_to_bytes(path)
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: "Listener"

    def handle(self) -> None:
        self.server.sockets.add(self.connection)
        with contextlib.suppress(OSError):  # The client may close the connection at any time.
            super().handle()
        self.server.sockets.discard(self.connection)

    def serve(self) -> None:
        path, _, query = self.path.partition("?")
        fields = dict(parse_qsl(query, keep_blank_values=True))
        port = self.client_address[1]
        call = Call(
            self.command, _decode(path), fields, self.headers, self.read_body(), self.path, port
        )
        reply = self.server.respond(call)
        head, body = reply.encode()
        content = head if self.command == "HEAD" else head + body
        at_once = {"drip": len(head), "drip_headers": 20, "cut": 0, "cut_body": len(content) - 2}
        sent = at_once.get(reply.delivery, len(content))
        self.wfile.write(content[:sent])
        if reply.delivery.startswith("drip"):
            for byte in content[sent:]:
                time.sleep(0.05)
                self.wfile.write(bytes([byte]))
        if reply.delivery:
            self.close_connection = True

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = serve  # noqa: N815

    def read_body(self) -> bytes:
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b""
        while chunk := self.rfile.read(int(self.rfile.readline(), 16) + 2)[:-2]:
            body += chunk
        return body

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, because the request URLs contain passwords."""


class Listener(ThreadingHTTPServer):
    """A threaded HTTP server on 127.0.0.1 that passes each request to `respond`."""

    request_queue_size = 256

    def __init__(self, port: int, respond: Callable[[Call], Reply]) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.respond = respond
        self.sockets: set[socket.socket] = set()

    def close(self) -> None:
        """Stop serving, and shut down the connections that clients have kept open."""
        self.shutdown()
        self.server_close()
        for sock in list(self.sockets):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
