"""Before a GPU's kernel is trusted, a few samples must give the same there as on the CPU."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..kernels.crew import Crew, Runner
from ..kernels.cuda.driver import DeviceError
from ..kernels.cuda.launching import GpuKernel
from ..kernels.program import Log, Table

_SAMPLES = 16
# This share of them must agree. Rounding may tip a test in a few, where a fault spoils nearly all.
_AGREEING = 0.75
# Only fused multiply-adds should differ. An array may be off by so many roots of the precision, of its largest number.
_ROOT_OF_PRECISION = 30
# It may also be off by this share of the largest number that went in.
_FAINT = 1e-9


class Checked:
    """A `Runner`. It raises `DeviceError` for as long as the two disagree."""

    def __init__(self, kernel: GpuKernel, reference: Callable[[], Runner], dtype: np.dtype) -> None:
        self.kernel, self._reference, self._trusted = kernel, reference, False
        self._tolerance, self._lock = _ROOT_OF_PRECISION * np.sqrt(np.finfo(dtype).eps), threading.Lock()

    def __call__(
        self, given: Any, start: Any, log: Log | None = None, crew: Crew | None = None, wanted: Any = None
    ) -> Any:
        with self._lock:
            if not self._trusted and (count := jax.tree.leaves(start)[-1].shape[-1]):
                self._compare(given, start, log, np.linspace(0, count - 1, min(count, _SAMPLES), dtype=int))
                self._trusted = True
        return self.kernel(given, start, log, crew, wanted)

    def _compare(self, given: Any, start: Any, log: Log | None, chosen: np.ndarray) -> None:
        given, start = jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, Table) else leaf[..., chosen], (given, start)
        )
        takes_steps = hasattr(start, "steps_left")
        least = _FAINT * _largest(start.y if takes_steps else jax.tree.leaves(start)[0])
        if (
            takes_steps
        ):  # rounding would part the two in a long run, and would change the length of a second step
            start = start._replace(steps_left=np.ones(len(chosen)))
        ends = []
        for runner in (self.kernel, self._reference()):
            own = log and Log(np.zeros((len(chosen), *log.values.shape[1:])), np.arange(len(chosen)))
            end = runner(given, start, own)
            ends.append(jax.tree.leaves(end._replace(h=None) if hasattr(end, "h") else end))
        agrees = np.ones(len(chosen), bool)
        for found, expected in zip(*ends, strict=True):
            close = np.isclose(
                found, expected, 0, self._tolerance * _largest(expected) + least, equal_nan=True
            )
            agrees &= close.reshape(-1, len(chosen)).all(axis=0)
        if agrees.mean() < _AGREEING:
            raise DeviceError(
                f"its numbers differ from the CPU's in {np.sum(~agrees)} of {len(chosen)} trial samples"
            )


def _largest(array: np.ndarray) -> np.ndarray:
    return np.nan_to_num(abs(array), posinf=0).reshape(-1, array.shape[-1]).max(axis=0, initial=0)
