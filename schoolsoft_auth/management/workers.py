"""Running many calls side by side, at a polite pace, and stopping without losing one."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from ..grants import Grant
from ..storage.connections import Caller

T = TypeVar("T")


class Pace:
    def __init__(self, calls_a_second: float) -> None:
        self.interval, self.next_call, self.lock = 1 / calls_a_second, 0.0, threading.Lock()

    def wait(self) -> None:
        """Return when the next call may be made."""
        with self.lock:
            time.sleep(max(0, self.next_call - time.monotonic()))
            self.next_call = time.monotonic() + self.interval


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Have Ctrl-C and SIGTERM set a flag. Dying between a reply and its write loses a token."""
    stop = threading.Event()
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                restore.callback(
                    signal.signal, number, signal.signal(number, lambda *_: stop.set())
                )
        yield stop


def in_parallel(work: Callable[[Grant], T], items: Iterable[Grant], workers: int) -> Iterator[T]:
    """Like Executor.map(), but takes an item only when a worker is free for it."""
    if workers == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        running: set[Future[T]] = set()
        for item in items:
            running.add(pool.submit(Caller.of(item.row.db).in_this_thread()(work), item))
            if len(running) == workers:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        yield from (future.result() for future in as_completed(running))
