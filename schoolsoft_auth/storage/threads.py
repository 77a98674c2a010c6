"""Run blocking work for async callers, without letting one wait for another.

sync_to_async() alone will not do: it has one thread for a request, and the loop's default
executor has a handful. It also shows its arguments in error reports, so pass closures.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from asgiref.sync import sync_to_async
from django.db import connections
from django.views.decorators.debug import sensitive_variables

from . import transactions

T = TypeVar("T")
MAX_THREADS = 256


async def run(work: Callable[[], T]) -> T:
    """Run work that only uses the network."""
    executor = _executor(os.getpid())
    return await sync_to_async(_hidden, thread_sensitive=False, executor=executor)(work)


async def run_with_database(alias: str, work: Callable[[], T]) -> T:
    """Run work that may use both the network and the database."""
    if await sync_to_async(transactions.in_transaction)(alias):
        # As in a TestCase: no other thread sees what the caller has written.
        return await sync_to_async(_hidden)(work)

    def connected() -> T:
        try:
            with transactions.own_connection(alias):
                return work()
        finally:
            connections.close_all()

    return await run(connected)


@sensitive_variables()
def _hidden(work: Callable[[], T]) -> T:
    return work()


@functools.cache
def _executor(pid: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork. They start when needed."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="schoolsoft")
