"""Runs a threaded program on a GPU: what is sent, how it is launched, and what comes back."""

import math
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from ..crew import Crew
from ..program import Cancelled, Log, Table
from . import driver
from .threads import ENTRY, Threaded

_BLOCK = 64  # threads. A few samples then spread over several processors, and the registers divide evenly
_SECONDS = 0.2  # after which a thread takes no new sample. Windows resets a device that is busy for 2 s
_SHARE_OF_PEAK = 0.25  # a cautious guess at the speed, for that alone
# A batch holds up to so many samples. One that does not fit is halved, down to the second number.
_MOST_SAMPLES = 2**24
_FEWEST_SAMPLES = 2**8
_SOURCE = np.dtype(
    [("values", "<u8"), ("skip", "<u4"), ("run", "<u4"), ("period", "<u4"), ("mask", "<u4"), ("home", "<u8")]
)
_ALL = 2**32 - 1
# The header has so many words.
_HEADER = 4
# A slot that has no record is filled with this byte.
_UNWRITTEN = 0xFF
_turns: dict[
    driver.Gpu, threading.Lock
] = {}  # threads prepare batches side by side, but one at a time has the memory


class Row(NamedTuple):
    """Sample k has `values[(k + skip) // run % len(values)]`."""

    values: np.ndarray
    skip: int = 0
    run: int = 1


def compressed(row: np.ndarray) -> Row:
    """A constant, or a stretch of a grid, is sent as its distinct values alone. The device spells it out."""
    if not row.strides[0]:
        return Row(row[:1])
    bits = row.view(np.int64)
    if not (changes := np.flatnonzero(bits[1:] != bits[:-1]) + 1).size:
        return Row(row[:1])
    run = int(max(changes[0], np.diff(changes[:2], append=len(row))[0]))
    skip = run - int(changes[0])
    if ((changes + skip) % run).any():
        return Row(row)
    distinct = bits[np.maximum(np.arange(-skip, len(row), run), 0)]
    period = int(np.argmax(distinct[1:] == distinct[0])) + 1
    repeats = (distinct[period:] == distinct[:-period]).all()
    return Row(distinct[: period if repeats else None].view(float), skip, run)


def speed(gpu: driver.Gpu, dtype: np.dtype) -> float:
    """Its peak, in operations per second."""
    units = 64 if gpu.capability <= 80 else 128  # for float32, in each processor
    return gpu.processors * units * gpu.hertz / (gpu.float64_slower if dtype == np.float64 else 1)


class GpuKernel:
    """A `Runner`. `wanted` may say, with a pytree like the state's, which parts to bring back. The rest are NaN."""

    def __init__(self, program: Threaded, gpu: driver.Gpu, dtype: np.dtype) -> None:
        self.assembly, self.gpu = program.assembly, gpu
        gpu.enter()
        self._function = driver.load(program.ptx(gpu.capability), ENTRY)
        self._most_blocks = gpu.processors * max(driver.resident_blocks(self._function, _BLOCK), 1)
        turns = _SECONDS * _SHARE_OF_PEAK * speed(gpu, dtype) / max(program.count("\n"), 1)
        self._fuel = math.ceil(turns / (self._most_blocks * _BLOCK))

    def __call__(
        self, given: Any, start: Any, log: Log | None = None, crew: Crew | None = None, wanted: Any = None
    ) -> Any:
        assembly, leaves = self.assembly, jax.tree.leaves((given, start))
        count = leaves[-1].shape[-1]
        wanted = [True] * len(assembly.shapes) if wanted is None else jax.tree.leaves(wanted)
        results = [
            np.empty((*shape, count)) if kept else np.broadcast_to(np.nan, (*shape, count))
            for shape, kept in zip(assembly.shapes, wanted, strict=True)
        ]
        rows = [
            row if kept else None
            for result, kept, place in zip(results, wanted, assembly.outputs, strict=True)
            for row in result.reshape(place.length, count)
        ]
        self.gpu.enter()
        first, size = 0, min(count, _MOST_SAMPLES)
        while first < count:
            part = slice(first, min(first + size, count))
            try:
                self._batch(leaves, rows, log, crew, part)
                first = part.stop
            except driver.OutOfMemory:
                if size <= _FEWEST_SAMPLES:
                    raise
                size = -(-size // 2)
        return jax.tree.unflatten(assembly.structure, results)

    def _batch(
        self, leaves: list[Any], rows: list[Any], log: Log | None, crew: Crew | None, part: slice
    ) -> None:
        """The device's memory holds the plan, the inputs, the results and the log, each row with its samples adjacent."""
        count = part.stop - part.start
        tables = [np.asarray(leaf.values, float).ravel() for leaf in leaves if isinstance(leaf, Table)]
        sources, is_table = list[Row](), list[bool]()
        for leaf in leaves:
            shared = isinstance(leaf, Table)
            own = [np.zeros(1)] if shared else np.asarray(leaf[..., part], float).reshape(-1, count)
            sources += map(compressed, own)
            is_table += [shared] * len(own)
        plan = _HEADER + len(sources) * _SOURCE.itemsize // 8 + len(rows)
        sent = np.concatenate([np.zeros(plan), *(source.values for source in sources), *tables])
        edges = np.cumsum([plan, *(len(source.values) for source in sources), *map(len, tables)])
        wanted = np.array([row is not None for row in rows])
        records = (*log.values.shape[1:], count) if log and log.values.size else (0, 0, count)
        # An axis is spelt out into a row of its own. Those rows come after the results'.
        spelt = np.array([1 < len(source.values) < count or source.run > 1 for source in sources])
        own_rows = np.concatenate([wanted, spelt])
        size = 8 * (len(sent) + int(own_rows.sum()) * count + math.prod(records))
        with _turns.setdefault(self.gpu, threading.Lock()), driver.memory(size) as base:
            places = base + 8 * edges
            addresses = np.where(own_rows, places[-1] + 8 * count * (np.cumsum(own_rows) - 1), 0)
            targets, homes = (
                addresses[: len(rows)],
                np.where(spelt, addresses[len(rows) :], places[: len(sources)]),
            )
            log_address = int(places[-1]) + 8 * count * int(own_rows.sum())
            words = sent.view(np.uint64)
            words[:_HEADER] = 0, count, self._fuel, log_address
            words[_HEADER : plan - len(rows)].view(_SOURCE)[:] = [
                (place, source.skip, source.run, len(source.values), _ALL * (len(source.values) > 1), home)
                for place, source, home in zip(places[: len(sources)], sources, homes, strict=True)
            ]
            words[plan - len(rows) : plan] = targets
            words[edges[: len(sources)][is_table]] = places[len(sources) : -1]
            driver.upload(base, sent)
            if records[0]:
                driver.fill(log_address, _UNWRITTEN, 8 * math.prod(records))
            self._drain(base, count, crew)
            for row, target in zip(rows, targets, strict=True):
                if row is not None:
                    driver.download(row[part], int(target))
            if log and records[0]:
                driver.download(values := np.empty(records), log_address)
                slots, samples = np.nonzero(values[:, 0].view(np.int64) != -1)
                log.values[log.rows[part][samples], slots] = values[slots, :, samples]

    def _drain(self, plan: int, count: int, crew: Crew | None) -> None:
        """Launch until the queue is empty. A thread finishes each sample that it takes."""
        taken = np.zeros(1, np.uint32)
        while (left := count - (before := int(taken[0]))) > 0:
            if crew and crew.cancelled:
                raise Cancelled
            driver.launch(self._function, min(self._most_blocks, -(-left // _BLOCK)), _BLOCK, plan)
            driver.download(taken, plan)
            if taken[0] <= before:
                raise driver.DeviceError("a launch took no sample from its queue")
