from typing import Any

from django.contrib import admin

from ..admin import GrantAdmin, StatusFilter
from ..admin.grants import DETAILS
from . import providers
from .models import Connection


@admin.register(Connection)
class ConnectionAdmin(GrantAdmin):
    list_display = ("person", "state_badge", "expiry", "provider", "problem")
    list_filter = (StatusFilter, "provider")
    fields = (*DETAILS, "provider", "scope", "extras", "created_at")
    place_fields = ("provider",)

    def roots(self, places: list[tuple[Any, ...]]) -> dict[str, str]:
        return {each.root_url: each.label for each in map(providers.get, providers.configured())}
