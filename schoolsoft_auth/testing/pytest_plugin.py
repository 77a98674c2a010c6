"""The `schoolsoft` fixture. Only pytest imports this module, so pytest stays optional."""

from collections.abc import Iterator
from typing import Any

import pytest

from .helpers import SiteSandbox, serving


@pytest.fixture
def schoolsoft(db: None, settings: Any) -> Iterator[SiteSandbox]:
    """Yield a new SchoolSoft sandbox, with the settings pointed at it. This needs pytest-django."""
    with serving() as (sandbox, pointed):
        # Use the `settings` fixture, so that these changes and the test's own are undone in the
        # right order. With override_settings(), the sandbox's settings could outlive the test.
        for name, value in pointed.items():
            setattr(settings, name, value)
        sandbox._follow_dialect()
        yield sandbox
