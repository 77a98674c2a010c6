"""The command that runs a fake SchoolSoft server for development."""

import contextlib
import time
from typing import Any

from django.core.management.base import CommandError, CommandParser

from ...testing import Sandbox
from ..arguments import positive
from ..base import QuietCommand


class Command(QuietCommand):
    """Runs the sandbox server on localhost until it is interrupted."""

    help = "Run a stand-in SchoolSoft on 127.0.0.1, with sample accounts, until Ctrl-C."
    requires_system_checks = ()

    def add_arguments(self, parser: CommandParser) -> None:
        """Add the command's options to the parser."""
        parser.add_argument("--port", type=int, default=8765, help="default: 8765")
        parser.add_argument("--dialect", choices=["query", "json"], default="query")
        parser.add_argument(
            "--lifetime", type=positive(int), default=900, help="of a token, in seconds"
        )

    def handle(self, *, port: int, dialect: str, lifetime: int, **options: Any) -> None:
        """Serve until Ctrl-C is pressed. Raise CommandError if the port cannot be used."""
        try:
            sandbox = Sandbox(dialect, port=port, lifetime=lifetime).start()
        except (OSError, OverflowError) as error:
            raise CommandError(f"Cannot listen on port {port}: {error}. Try --port.") from None
        self.stdout.write(
            f'SCHOOLSOFT_BASE_URL = "{sandbox.url}"\n'
            'SCHOOLSOFT_SCHOOLS = ["sandbox"]\n'
            f"To turn an outage on and off, open {sandbox.url}/\n"
            "Sign in as student or guardian, with the password sandbox. Ctrl-C stops it."
        )
        self.stdout.flush()
        with contextlib.suppress(KeyboardInterrupt):
            while True:  # On Windows, Ctrl-C interrupts a sleep, but not a wait on a lock.
                time.sleep(1)
        sandbox.stop()
