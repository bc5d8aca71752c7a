"""Work in the background, where a newer request cancels the older one."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

Check = Callable[..., None]


class Cancelled(Exception):
    pass


class Latest:
    def __init__(self) -> None:
        self._thread, self._ticket = ThreadPoolExecutor(1), object()

    def request(
        self, work: Callable[[Check], Iterable[Any]], show: Callable[[Any, Callable[[], bool]], None]
    ) -> Future[None]:
        """`work` calls its argument now and then, which raises once it is not wanted.

        Each thing that it yields, or its error, goes to `show`, with a test of whether it is still wanted.
        """
        ticket = self._ticket = object()

        def wanted() -> bool:
            return self._ticket is ticket

        def check(*_: Any) -> None:
            if not wanted():
                raise Cancelled

        def run() -> None:
            try:
                check()
                for result in work(check):
                    check()
                    show(result, wanted)
            except Cancelled:
                pass
            except Exception as error:
                show(error, wanted)

        return self._thread.submit(run)

    def cancel(self) -> None:
        self._ticket = object()

    def close(self) -> None:
        self.cancel()
        self._thread.shutdown(wait=False)
