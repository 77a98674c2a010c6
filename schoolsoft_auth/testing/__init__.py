"""Fake SchoolSoft and OAuth 2.0 servers that run on localhost, and helpers for a site's tests.

The servers share no code with the app's client, so that they cannot share its bugs.
"""

from .helpers import SchoolSoftTestMixin, SiteSandbox
from .provider import OAuth2Sandbox
from .samples import Person
from .sandbox import Sandbox

__all__ = ["OAuth2Sandbox", "Person", "Sandbox", "SchoolSoftTestMixin", "SiteSandbox"]
