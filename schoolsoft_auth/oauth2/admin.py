"""The admin for OAuth 2.0 connections."""

from typing import Any

from django.contrib import admin

from ..admin import GrantAdmin, StatusFilter
from ..admin.grants import DETAILS
from . import providers
from .models import Connection


@admin.register(Connection)
class ConnectionAdmin(GrantAdmin):
    """A read-only list of connections, with actions to refresh and to disconnect them."""

    list_display = ("person", "state_badge", "expiry", "provider", "problem")
    list_filter = (StatusFilter, "provider")
    fields = (*DETAILS, "provider", "scope", "extras", "created_at")
    place_fields = ("provider",)

    def roots(self, places: list[tuple[Any, ...]]) -> dict[str, str]:
        """Return a mapping from the root URL of each configured provider to its label."""
        return {each.root_url: each.label for each in map(providers.get, providers.configured())}
