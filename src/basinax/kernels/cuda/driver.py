"""All that touches NVIDIA's driver. Each call is as in the CUDA Driver API's reference, through `cuda.bindings`."""

import contextlib
import ctypes
import importlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

_NAME_BYTES = 256


class DeviceError(Exception):
    """The driver is missing or has failed, or a kernel's numbers are wrong."""


class OutOfMemory(DeviceError):
    pass


def _api() -> Any:
    return importlib.import_module("cuda.bindings.driver")


def _call(name: str, *arguments: Any) -> Any:
    try:
        status, *results = getattr(_api(), name)(*arguments)
    except RuntimeError as error:  # the driver's library is loaded at the first call
        raise DeviceError("NVIDIA's driver is not installed") from error
    if status:
        kind = OutOfMemory if status.name == "CUDA_ERROR_OUT_OF_MEMORY" else DeviceError
        raise kind(f"{name} failed with {status.name}")
    return results[0] if results else None


@dataclass(frozen=True)
class Gpu:
    ordinal: int
    name: str
    capability: int  # 80 for sm_80
    processors: int
    hertz: float
    float64_slower: int  # times, than float32

    def enter(self) -> None:
        """Make this thread's calls go to the device. JAX uses the same, primary, context."""
        if self not in _contexts:
            _contexts[self] = _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", self.ordinal))
        _call("cuCtxSetCurrent", _contexts[self])


_contexts: dict[Gpu, Any] = {}


def gpus() -> list[Gpu]:
    """It raises ImportError without the extra `cuda`."""
    _call("cuInit", 0)
    return [_described(ordinal) for ordinal in range(_call("cuDeviceGetCount"))]


def _described(ordinal: int) -> Gpu:
    device = _call("cuDeviceGet", ordinal)

    def read(name: str) -> int:
        return _call(
            "cuDeviceGetAttribute", getattr(_api().CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}"), device
        )

    return Gpu(
        ordinal,
        name=_call("cuDeviceGetName", _NAME_BYTES, device).partition(b"\0")[0].decode(errors="replace"),
        capability=10 * read("COMPUTE_CAPABILITY_MAJOR") + read("COMPUTE_CAPABILITY_MINOR"),
        processors=read("MULTIPROCESSOR_COUNT"),
        hertz=1e3 * read("CLOCK_RATE"),
        float64_slower=read("SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO"),
    )


def load(ptx: str, name: str) -> Any:
    """The driver assembles the text, and keeps the result in a cache of its own."""
    image = np.frombuffer(ptx.encode() + b"\0", np.uint8)
    return _call("cuModuleGetFunction", _call("cuModuleLoadData", image.ctypes.data), name.encode())


def resident_blocks(function: Any, threads: int) -> int:
    """On each of the device's processors."""
    return _call("cuOccupancyMaxActiveBlocksPerMultiprocessor", function, threads, 0)


@contextlib.contextmanager
def memory(size: int) -> Iterator[int]:
    address = _call("cuMemAlloc", size)
    try:
        yield int(address)
    finally:
        with contextlib.suppress(
            DeviceError
        ):  # after a fault every call fails, and the first error says more
            _call("cuMemFree", address)


def upload(address: int, array: np.ndarray) -> None:
    _call("cuMemcpyHtoD", address, array.ctypes.data, array.nbytes)


def download(array: np.ndarray, address: int) -> None:
    """It waits for the launches before it, and reports their faults. The array must be contiguous."""
    _call("cuMemcpyDtoH", array.ctypes.data, address, array.nbytes)


def fill(address: int, byte: int, size: int) -> None:
    _call("cuMemsetD8", address, byte, size)


def launch(function: Any, blocks: int, threads: int, address: int) -> None:
    """On the default stream, with one pointer as the argument."""
    _call("cuLaunchKernel", function, blocks, 1, 1, threads, 1, 1, 0, 0, ((address,), (ctypes.c_void_p,)), 0)
