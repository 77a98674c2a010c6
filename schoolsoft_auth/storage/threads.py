"""Run blocking work for async callers in a large thread pool.

sync_to_async() alone would make calls to SchoolSoft wait for each other: by default it uses one
thread per request, and the event loop's own executor has only a few threads.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from asgiref.sync import sync_to_async

from .connections import ConnectionState

P = ParamSpec("P")
T = TypeVar("T")
MAX_THREADS = 256


async def run(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Call `work`, which must not use the database, in a pool thread and return its result.

    Once started, the work runs to completion even if the awaiting task is cancelled.
    """
    in_pool = sync_to_async(work, thread_sensitive=False, executor=_executor(os.getpid()))
    return await in_pool(*args, **kwargs)


async def run_with_database(
    alias: str, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs
) -> T:
    """Call `work` in a pool thread with its own database connection, and return its result."""
    state = await sync_to_async(ConnectionState.capture)(alias)
    if state.in_transaction:
        # Stay on the caller's connection, because no other can see its uncommitted rows. This
        # happens in a TestCase, for example.
        return await sync_to_async(work)(*args, **kwargs)
    return await run(state.worker_thread()(work), *args, **kwargs)


@functools.cache
def _executor(pid: int) -> ThreadPoolExecutor:
    """Return the thread pool for this process id. Threads do not survive a fork."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="schoolsoft")
