"""The `schoolsoft` fixture. Only pytest imports this module, so pytest stays optional."""

from collections.abc import Iterator
from typing import Any

import pytest

from .helpers import SiteSandbox, serving


@pytest.fixture
def schoolsoft(db: None, settings: Any) -> Iterator[SiteSandbox]:
    """Yield a new SchoolSoft sandbox, with the settings pointed at it. This needs pytest-django."""
    with serving() as (sandbox, pointed):
        # Go through the `settings` fixture, so that a test's own changes and these are undone in
        # the right order. With a separate override, these could outlive the test.
        for name, value in pointed.items():
            setattr(settings, name, value)
        sandbox._follow_dialect()
        yield sandbox
