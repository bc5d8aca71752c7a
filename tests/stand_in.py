"""A stand-in for `cuda.bindings.driver`. It compiles each kernel's IR for this CPU, and races real threads through it."""

import collections
import ctypes
import enum
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import llvmlite.binding as llvm
import numpy as np

from basinax.engine import right_hand_side
from basinax.kernels.cpu import host
from basinax.kernels.cuda import driver
from basinax.kernels.cuda.threads import Threaded

Result = enum.IntEnum(
    "Result", {"CUDA_SUCCESS": 0, "CUDA_ERROR_OUT_OF_MEMORY": 2, "CUDA_ERROR_ILLEGAL_ADDRESS": 700}
)
OK, RACING, GUARD = Result.CUDA_SUCCESS, 3, 64
A100 = {"COMPUTE_CAPABILITY_MAJOR": 8, "COMPUTE_CAPABILITY_MINOR": 0, "MULTIPROCESSOR_COUNT": 108}
A100 |= {"CLOCK_RATE": 1_410_000, "SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO": 2}
ENGINES = []  # a thread of a run that has failed may still be in a kernel when its test ends
# Runs some of a launch's threads, one after another.
LOOP = """
define void @threads(ptr %plan, i64 %count) {
entry:
  br label %one
one:
  %done = phi i64 [1, %entry], [%more, %one]
  call void @drain(ptr %plan)
  %more = add i64 %done, 1
  %again = icmp ult i64 %done, %count
  br i1 %again, label %one, label %end
end:
  ret void
}"""


class StandIn:
    CUdevice_attribute = types.SimpleNamespace(**{f"CU_DEVICE_ATTRIBUTE_{name}": name for name in A100})

    def __init__(self, devices=1, room=2**34, spoil=lambda text: text, **attributes):
        self.devices, self.room, self.spoil, self.attributes = devices, room, spoil, A100 | attributes
        self.blocks, self.counts = {}, collections.Counter()
        self.widest, self.used, self.fails_from = 0, set(), np.inf

    def install(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "cuda.bindings.driver", self)
        monkeypatch.setattr(Threaded, "ptx", lambda kernel, capability: self.spoil(kernel.ir()))
        monkeypatch.setattr(driver, "_contexts", {})
        monkeypatch.setattr(
            right_hand_side, "_known", collections.OrderedDict()
        )  # no kernel may outlive its device
        return self

    def cuInit(self, flags):
        if not self.devices:
            raise RuntimeError("libcuda.so.1 was not found")
        return (OK,)

    def cuDeviceGetCount(self):
        return OK, self.devices

    def cuDeviceGet(self, ordinal):
        return OK, ordinal

    def cuDeviceGetName(self, length, device):
        return OK, b"Stand-in".ljust(length, b"\0")

    def cuDeviceGetAttribute(self, name, device):
        return OK, self.attributes[name]

    def cuDevicePrimaryCtxRetain(self, device):
        return OK, device

    def cuCtxSetCurrent(self, context):
        self.used.add(context)
        return (OK,)

    def cuModuleLoadData(self, image):
        machine = host().machine()
        module = llvm.parse_assembly(ctypes.string_at(image).decode() + LOOP, llvm.create_context())
        module.verify()
        engine = llvm.create_mcjit_compiler(module, machine, use_lmm=host().calls_no_library or None)
        engine.finalize_object()
        ENGINES.append(engine)
        return OK, engine

    def cuModuleGetFunction(self, engine, name):
        assert engine.get_function_address(name.decode())
        return OK, ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(
            engine.get_function_address("threads")
        )

    def cuOccupancyMaxActiveBlocksPerMultiprocessor(self, function, threads, shared):
        return OK, 256 // threads

    def cuMemAlloc(self, size):
        if size + sum(map(len, [*self.blocks.values()])) > self.room:
            return Result.CUDA_ERROR_OUT_OF_MEMORY, None
        block = np.full(size + GUARD, 0x5A, np.uint8)
        self.blocks[block.ctypes.data] = block
        return OK, block.ctypes.data

    def cuMemFree(self, address):
        assert (self.blocks.pop(address)[-GUARD:] == 0x5A).all()
        return (OK,)

    def cuMemcpyHtoD(self, target, source, size):
        return self._copy(target, source, size, target)

    def cuMemcpyDtoH(self, target, source, size):
        return self._copy(target, source, size, source)

    def cuMemsetD8(self, address, byte, size):
        self._check(address, size)
        ctypes.memset(address, byte, size)
        return (OK,)

    def cuLaunchKernel(self, function, blocks, y, z, threads, ty, tz, shared, stream, parameters, extra):
        assert (y, z, ty, tz, shared, extra) == (1, 1, 1, 1, 0, 0) and blocks > 0 and threads % 32 == 0
        self.counts["launches"] += 1
        if self.counts["launches"] >= self.fails_from:
            return (Result.CUDA_ERROR_ILLEGAL_ADDRESS,)
        (plan,), _ = parameters
        self.widest = max(self.widest, blocks * threads)
        with ThreadPoolExecutor(RACING) as pool:
            list(
                pool.map(function, [plan] * RACING, map(len, np.array_split(range(blocks * threads), RACING)))
            )
        return (OK,)

    def _copy(self, target, source, size, on_device):
        self._check(on_device, size)
        self.counts["bytes"] += size
        ctypes.memmove(target, source, size)
        return (OK,)

    def _check(self, address, size):
        assert any(
            0 <= address - first <= len(block) - GUARD - size for first, block in [*self.blocks.items()]
        )
