"""Helpers for making many calls from a command: threads, a rate limit and graceful shutdown."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from ..storage.connections import ConnectionState

T = TypeVar("T")
Item = TypeVar("Item")


class RateLimiter:
    """Spaces HTTP requests evenly in time, across all threads."""

    def __init__(self, calls_per_second: float) -> None:
        self.interval = 1 / calls_per_second
        self.next_call = 0.0
        self.lock = threading.Lock()

    def wait(self) -> None:
        """Sleep until the next HTTP request may be made."""
        with self.lock:
            time.sleep(max(0, self.next_call - time.monotonic()))
            self.next_call = time.monotonic() + self.interval


@contextmanager
def graceful_stop() -> Iterator[threading.Event]:
    """Yield an Event that Ctrl-C, SIGTERM and SIGHUP set, instead of ending the process.

    A process that is killed between receiving a new token and storing it would lose that token.
    """
    stop = threading.Event()
    numbers = [signal.SIGINT, signal.SIGTERM]
    # Windows has no SIGHUP, and `nohup` ignores it so that the command goes on.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                restore.callback(
                    signal.signal, number, signal.signal(number, lambda *_: stop.set())
                )
        yield stop


def in_parallel(
    work: Callable[[Item], T], items: Iterable[Item], workers: int, get_alias: Callable[[Item], str]
) -> Iterator[T]:
    """Yield `work(item)` for each item, from `workers` threads, in the order that they finish.

    Unlike Executor.map(), this takes the next item only when a thread is free. Each thread gets its
    own connection to the database that `get_alias` returns for the item.

    If `work` or `items` raises, the work that is under way is finished and its results are yielded
    before the exception is passed on. The caller can then count everything that was done.
    """
    if workers == 1:
        yield from map(work, items)
        return
    running: set[Future[T]] = set()

    def next_result() -> T:
        future = wait(running, return_when=FIRST_COMPLETED).done.pop()
        running.remove(future)
        return future.result()

    with ThreadPoolExecutor(workers) as pool:
        try:
            for item in items:
                with_connection = ConnectionState.capture(get_alias(item)).worker_thread()
                running.add(pool.submit(with_connection(work), item))
                if len(running) == workers:
                    yield next_result()
            while running:
                yield next_result()
        except Exception:
            yield from (future.result() for future in running if future.exception() is None)
            raise
