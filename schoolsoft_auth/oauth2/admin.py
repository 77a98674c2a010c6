from django.contrib import admin

from ..admin import GrantAdmin, StatusFilter
from .models import Connection


@admin.register(Connection)
class ConnectionAdmin(GrantAdmin):
    list_display = ("person", "provider", "state_badge", "expiry", "refreshed_at", "problem")
    list_filter = (StatusFilter, "provider")
    fields = (*list_display, "scope", "extras", "created_at")
