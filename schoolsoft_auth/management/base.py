"""The base class of the app's commands."""

import io
from typing import Any

from django.core.management.base import BaseCommand


class QuietCommand(BaseCommand):
    """A command that prints only its failures with `--verbosity 0`, since cron mails any output."""

    is_quiet = False

    def execute(self, *args: Any, **options: Any) -> Any:
        """Run the command, and discard its standard output if the verbosity is 0."""
        self.is_quiet = options.get("verbosity") == 0
        if self.is_quiet:
            options["stdout"] = io.StringIO()
        return super().execute(*args, **options)
