"""Stand-in servers on loopback, and helpers for a site's own tests.

The servers import nothing from the client's code, so that they do not share its mistakes.
"""

from .helpers import SchoolSoftTestMixin, SiteSandbox
from .provider import OAuth2Sandbox
from .sandbox import Sandbox

__all__ = ["OAuth2Sandbox", "Sandbox", "SchoolSoftTestMixin", "SiteSandbox"]
