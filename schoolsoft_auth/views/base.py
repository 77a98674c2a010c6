"""What every view of ours needs."""

from typing import Any

from django.db import connections, transaction


class NonAtomicMixin:
    """No transaction stays open while a view waits for SchoolSoft."""

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        view = super().as_view(**initkwargs)  # type: ignore[misc]
        for alias in connections:
            view = transaction.non_atomic_requests(using=alias)(view)
        return view
