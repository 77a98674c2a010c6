"""A server that writes raw bytes, for replies that no ordinary server would send."""

import socketserver
from contextlib import suppress

from schoolsoft_auth.http import transport


def interim(status):
    return f"HTTP/1.1 {status} Wait\r\nLink: </style.css>\r\n\r\n".encode()


def final(body):
    return f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        self.server.sockets.append(self.connection)
        with suppress(OSError):
            while request_line := self.rfile.readline():
                while self.rfile.readline().strip():
                    pass
                self.server.answer(self.connection.sendall, request_line.split()[1].decode())


class ScriptedServer(socketserver.ThreadingTCPServer):
    """A server that writes raw bytes. Unless a test replaces answer(), it echoes the path."""

    daemon_threads = True

    def __init__(self, context):
        super().__init__(("127.0.0.1", 0), Handler)
        if context:
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if context else 'http'}://127.0.0.1:{self.server_address[1]}"
        self.sockets = []

    def answer(self, write, target):
        write(final(target))

    def answer_once(self, function):
        def answer(write, target):
            del self.answer
            function(write, target)

        self.answer = answer

    def ask(self, path, timeout=10, **options):
        request = transport.prepare("GET", self.url + path)
        return transport.send(request, timeout=timeout, **options).text
