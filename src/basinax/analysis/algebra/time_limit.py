"""Algebra runs in a process of its own, since nothing else can stop it at a time limit."""

import io
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

T = TypeVar("T")


class OutOfTime(ArithmeticError):
    pass


class Worker:
    """Not `multiprocessing`, which would run the user's script again, or fork JAX's threads."""

    def __init__(self) -> None:
        self._process = self._started()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._process.kill()
        self._process.communicate()

    @staticmethod
    def _started() -> Any:
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
            "PYTHONHASHSEED": "0",
        }
        command = [sys.executable, "-P", "-m", __name__]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)

    def call(self, seconds: float, function: Callable[..., T], *arguments: Any) -> T:
        """The clock starts once the worker has read the task, and so has done its imports."""
        process = self._process
        pickle.dump((function, arguments), process.stdin)
        process.stdin.flush()
        process.stdout.read(1)
        (timer := threading.Timer(seconds, process.kill)).start()
        try:
            succeeded, result = pickle.load(process.stdout)
        except (EOFError, pickle.UnpicklingError):
            succeeded, result = False, OutOfTime(f"it did not end within {seconds:.3g} s")
        finally:
            is_late = timer.finished.is_set()
            timer.cancel()
        if is_late or isinstance(result, OutOfTime):
            self.__exit__()
            self._process = self._started()
        if not succeeded:
            raise result
        return result


def _serve() -> None:
    tasks, results = cast(io.BufferedReader, sys.stdin.buffer), sys.stdout.buffer
    while tasks.peek(1):
        function, arguments = pickle.load(tasks)
        results.write(b".")
        results.flush()
        try:
            answer = True, function(*arguments)
        except Exception as error:
            answer = False, error
        results.write(pickle.dumps(answer))
        results.flush()


if __name__ == "__main__":
    _serve()
