"""The admin's search, which finds the grants that match every word."""

from typing import TYPE_CHECKING, Any

from django.contrib import admin
from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.db import connections
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.text import smart_split

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin


def user_lookups(*names: str) -> list[str]:
    """Return a lookup from a grant to each of these fields that the user model has."""
    fields = {field.name for field in get_user_model()._meta.concrete_fields}
    return [f"user__{name}" for name in dict.fromkeys(names) if name in fields]


def _default_fields() -> list[str]:
    model = get_user_model()
    email = model.get_email_field_name()
    return user_lookups(model.USERNAME_FIELD, "first_name", "last_name", "name", email)


class Search(ModelAdmin):
    """The part of GrantAdmin that searches."""

    search_fields = tuple(_default_fields())

    def get_search_fields(self, request: HttpRequest) -> list[str]:
        """Return `search_fields`, which by default are the user's name and e-mail fields."""
        return list(self.search_fields)

    def search_condition(self, word: str) -> Q:
        """Return a Q object for the grants that match `word` outside the search fields.

        By default, those are the grants of the user whose id is `word`.
        """
        try:
            return Q(user=get_user_model()._meta.pk.clean(word, None))
        except ValidationError:
            return Q(pk__in=[])

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        """Return the grants for which each word matches a search field or search_condition().

        This builds one condition, because a join or a subquery for each word is slow.
        """
        fields = self.get_search_fields(request)
        defaults = _default_fields()
        known = [field for field in fields if field in defaults]
        every_word = Q()
        for word in smart_split(search_term):
            matches = Q()
            for spelling in _spellings(word.rstrip(",").strip("\"'"), queryset.db):
                matches |= self.search_condition(spelling)
                for field in known:
                    matches |= Q((f"{field}__icontains", spelling))
            every_word &= matches
        found = queryset.filter(every_word)
        if len(known) == len(fields):
            return found, False
        # A subclass has added fields, which may use any syntax that Django's own search allows.
        by_field, may_have_duplicates = super().get_search_results(request, queryset, search_term)
        return by_field | found, may_have_duplicates


def _spellings(word: str, alias: str) -> list[str]:
    """Return the forms of `word` to look for.

    SQLite ignores case only in ASCII letters, so there "åsa" does not match "Åsa".
    """
    if word.isascii() or connections[alias].vendor != "sqlite":
        return [word]
    return sorted({word, word.lower(), word.title(), word.upper()})
