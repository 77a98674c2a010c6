"""The admin for OAuth 2.0 connections."""

from typing import Any

from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext, ngettext_lazy
from django.utils.translation import gettext_lazy as _

from ..admin import GrantAdmin, StatusFilter
from ..admin.grants import DETAILS
from . import providers
from .models import Connection

PROVIDER = Connection._meta.get_field("provider").verbose_name


def _label(name: str) -> str:
    """Return a provider's label, or its name if it has been removed from the settings."""
    return providers.get(name).label if name in providers.configured() else name


class ProviderFilter(admin.SimpleListFilter):
    """Filters connections by their provider."""

    title = PROVIDER
    parameter_name = "provider"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        """Return the name and the label of each provider that has connections."""
        names = model_admin.get_queryset(request).order_by("provider").values_list("provider")
        return [(name, _label(name)) for (name,) in names.distinct()]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        """Return the connections to the selected provider."""
        return queryset.filter(provider=self.value()) if self.value() else queryset


@admin.register(Connection)
class ConnectionAdmin(GrantAdmin):
    """A read-only list of connections, with actions to refresh and to disconnect them."""

    list_display = ("person", "state_badge", "expiry", "provider_label", "problem")
    list_filter = (StatusFilter, ProviderFilter)
    fields = (*DETAILS, "provider_label", "scope", "extras", "created_at")
    place_fields = ("provider",)
    disconnected_message = ngettext_lazy("Ended %d connection.", "Ended %d connections.")
    _delete_warning = _(
        "Deleting a connection revokes nothing, so the provider may still honour its tokens. "
        "Disconnect also revokes them, if the provider supports it."
    )

    def server_name(self, grant: Any) -> str:
        """Return the label of the connection's provider."""
        return _label(grant.provider)

    def search_condition(self, word: str) -> Q:
        """Return a Q object for the connections that match `word` by user id or by provider."""
        folded = word.casefold()
        names = [name for name in providers.configured() if folded in _label(name).casefold()]
        return super().search_condition(word) | Q(provider__in=[word, *names])

    def disconnect_effects(self, queryset: QuerySet[Any]) -> list[str]:
        """Return what a disconnect does to a connection."""
        text = gettext(
            "The tokens will be erased, and you cannot undo that. They are also revoked if the "
            "provider supports it. Each user stays signed in, and must connect again."
        )
        return [text]

    def roots(self, places: list[tuple[Any, ...]]) -> dict[str, str]:
        """Return a mapping from the root URL of each configured provider to its label."""
        return {each.root_url: each.label for each in map(providers.get, providers.configured())}

    @admin.display(description=PROVIDER, ordering="provider")
    def provider_label(self, connection: Connection) -> str:
        """Return the provider's label, which is the name that users see."""
        return _label(connection.provider)
