"""Runs a job's chunks on a Dask cluster. Dask redoes those of a worker that is lost."""

import contextlib
import itertools
import pickle
import threading
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..flow.devices import devices_for
from ..flow.flow import Flow
from .job import Job, Piece, Report
from .workers import in_order

_loaded: dict[str, tuple[Job, Iterator[Flow]]] = {}  # on a worker: the job that it is running
_loading = threading.Lock()


@contextlib.contextmanager
def connected(scheduler: Any, device: str | None) -> Iterator["Cluster"]:
    """From a scheduler's address, or from a `Client`, which stays open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask. Install Basinax with the extra `cluster`.") from None
    if isinstance(scheduler, Client):
        yield Cluster(scheduler, device)
        return
    if not isinstance(scheduler, str):
        raise InputError(f"scheduler must be an address or a Dask Client, not {scheduler!r}.")
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at '{scheduler}': {error}") from None
    with client:
        yield Cluster(client, device)


class Cluster:
    def __init__(self, client: Any, device: str | None) -> None:
        self.client, self.device = client, device
        self.takers = max(2, sum(client.nthreads().values()))

    def pieces(self, job: Job, ranges: Iterable[range], report: Report) -> Iterator[Piece]:
        import cloudpickle

        key, ranges = uuid.uuid4().hex, list(ranges)
        # As a task and not as scattered data, so that it can be made again if its worker dies.
        packed = self.client.submit(bytes, cloudpickle.dumps(job), key=f"job-{key}")
        futures = (
            self.client.submit(
                _compute, key, packed, self.device, rows.start, rows.stop, key=f"chunk-{key}-{rows.start}"
            )
            for rows in ranges
        )
        # Workers may still be joining, so there is always room for some more.
        for rows, piece in zip(ranges, in_order(futures, 4 * self.takers + 32), strict=True):
            report(len(rows))
            yield piece


def _compute(key: str, packed: bytes, device: str | None, first: int, stop: int) -> Piece:
    with _loading:
        if key not in _loaded:
            job = pickle.loads(packed)
            flows = [
                Flow(job.model, job.settings, each)
                for each in devices_for(device, job.orbits, job.settings.precision)
            ]
            _loaded.clear()
            _loaded[key] = job, itertools.cycle(flows)
        job, flow = _loaded[key][0], next(_loaded[key][1])
    with np.errstate(all="ignore"):
        return job.compute(flow, np.arange(first, stop), lambda finished: None)
