"""The threads of one run. Those that have no task of their own help with the kernel calls of the others."""

import contextlib
import ctypes
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

from .program import Log

Blocks = Iterator[range]


class Crew:
    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self.cancelled = ctypes.c_bool()  # machine code can read it while another thread sets it
        self._tasks = self._helping = 0
        self._lock = threading.Lock()
        self._helpers = ThreadPoolExecutor(threads, "basinax-helper")

    @contextlib.contextmanager
    def task(self) -> Iterator[None]:
        """This thread is taken meanwhile."""
        with self._lock:
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1

    def dismiss(self) -> None:
        """Make the calls that other threads are in raise `Cancelled`."""
        self.cancelled.value = True
        self._helpers.shutdown(wait=False)

    def share(self, work: Callable[[Blocks], None], count: int, unit: int) -> None:
        """Have `work` do all of range(count), in whole units, on this thread and on any that are free."""
        if self.threads == 1 or count < 2 * unit:
            return work(iter([range(count)]))
        taken, helpers = 0, list[Future]()

        def blocks(recruits: bool) -> Blocks:
            nonlocal taken
            while True:
                with self._lock:
                    # Ever smaller blocks let all the threads end together (Polychronopoulos and Kuck 1987).
                    size = max(1, (count - taken) // (2 * self.threads * unit)) * unit
                    block = range(taken, taken := min(taken + size, count))
                    free = self.threads - max(self._tasks, 1) - self._helping
                    hired = min(free, -((taken - count) // unit)) if recruits and free > 0 else 0
                    self._helping += hired
                if not block or self.cancelled:
                    return
                for _ in range(hired):
                    with contextlib.suppress(RuntimeError):  # the crew was dismissed just now
                        helpers.append(self._helpers.submit(work, blocks(False)))
                        helpers[-1].add_done_callback(self._release)
                yield block

        try:
            work(blocks(True))
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()

    def _release(self, helper: Future) -> None:
        with self._lock:
            self._helping -= 1


class Runner(Protocol):
    """A compiled `Program`. It gives each sample's last state in float64, and threads may share it."""

    def __call__(
        self, given: Any, start: Any, log: Log | None = None, crew: Crew | None = None, wanted: Any = None
    ) -> Any:
        """`wanted` is like the state, with False for each part that nobody will read."""
