"""Run blocking work for async callers, without letting one wait for another.

sync_to_async() alone will not do: it has one thread for a request, and the loop's default
executor has a handful.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from asgiref.sync import sync_to_async

from .connections import Caller

P = ParamSpec("P")
T = TypeVar("T")
MAX_THREADS = 256


async def run(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run work that only uses the network. Once begun, it ends even if the caller is cancelled."""
    in_pool = sync_to_async(work, thread_sensitive=False, executor=_executor(os.getpid()))
    return await in_pool(*args, **kwargs)


async def run_with_database(
    alias: str, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs
) -> T:
    """Run work that may use both the network and the database."""
    caller = await sync_to_async(Caller.of)(alias)
    if caller.in_transaction:  # As in a TestCase: no other thread sees what it has written.
        return await sync_to_async(work)(*args, **kwargs)
    return await run(caller.in_this_thread()(work), *args, **kwargs)


@functools.cache
def _executor(pid: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork. They start when needed."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="schoolsoft")
