"""The paginator for the admin's lists."""

from typing import Any

from django.core.paginator import Paginator


class IdsFirstPaginator(Paginator):  # type: ignore[type-arg]
    """A paginator that finds a page's ids first, and then loads only those rows.

    The list is sorted by the user's name, which has no index. Sorting whole rows, with their
    tokens, takes several times as long as sorting their ids.
    """

    object_list: Any

    def page(self, number: int | str) -> Any:
        """Return the page with this number. Raise InvalidPage if there is none."""
        page: Any = super().page(number)
        ids = list(page.object_list.values_list("pk", flat=True))
        page.object_list = self.object_list.filter(pk__in=ids)
        return page
