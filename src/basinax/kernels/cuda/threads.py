"""A program as IR with one sample in each thread, and that as PTX."""

import bisect
import collections
import functools
import re
import string
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from ...version import __version__
from ..assembly import Assembly, assemble
from ..cache import cached
from ..emitting import Body, Module
from ..graph import GIVEN, Node
from ..program import Program

# The kernel's name.
ENTRY = "drain"
# The first capability that it can be assembled for.
OLDEST = 70
_TRIPLE = "nvptx64-nvidia-cuda"
_KNOWN = (70, 75, 80, 86, 89, 90)  # the driver assembles the last of these for any later device
_MOST_INLINED = 100_000  # lines. Beyond them a subroutine stays one, and what it reaches leaves the registers


class _Scattered(Module):
    """Each array is a local variable of its own, so that LLVM can keep all but the indexed ones in registers."""

    def __init__(self) -> None:
        super().__init__(lanes=1, linkage="alwaysinline")
        self.firsts: list[int] = []
        self.origin = self.reserve(2)  # the plan's sources, and the sample

    def reserve(self, rows: int) -> int:
        self.firsts += [self.rows] * bool(rows)
        return super().reserve(rows)

    def row(self, body: Body, index: int) -> str:
        array = bisect.bisect(self.firsts, index) - 1
        pointer = body.let(f"load ptr, ptr {body.let(f'getelementptr ptr, ptr %work, i64 {array}')}")
        return body.row(index - self.firsts[array], pointer)

    def is_left_in_place(self, node: Node) -> bool:
        """Most given numbers are the same in all the threads, so one line of the cache serves for many registers."""
        if node.operation != "load" or node.scope != GIVEN:
            return False
        array, index = node.arguments
        return array.operation == "input" and not array.uniform and index.is_constant

    def reread(self, body: Body, node: Node) -> str:
        row = node.arguments[0].detail + int(node.arguments[1].detail) - self.firsts[1]
        sources, sample = (
            body.let(f"load {kind}, ptr {body.row(self.origin + k)}") for k, kind in enumerate(("ptr", "i32"))
        )
        return body.let(f"call double @reread(ptr {sources}, i64 {row}, i32 {sample})")

    def workspace(self) -> str:
        lines = [f"%work = alloca [{len(self.firsts)} x ptr]"]
        lines += [
            f"%array{k} = alloca [{size} x i64]" for k, size in enumerate(np.diff([*self.firsts, self.rows]))
        ]
        for k in range(len(self.firsts)):
            lines += [
                f"%home{k} = getelementptr ptr, ptr %work, i64 {k}",
                f"store ptr %array{k}, ptr %home{k}",
            ]
        return "\n".join(lines)


@dataclass(frozen=True)
class Threaded:
    assembly: Assembly
    text: str  # with the kernel's calling convention left open
    turn: list[tuple[str, int]]  # the functions that one turn runs, and how often

    def count(self, pattern: str) -> int:
        """Of such instructions in one turn, with every branch and each loop once."""
        return sum(times * len(re.findall(pattern, text)) for text, times in self.turn)

    def ir(self, convention: str = "") -> str:
        return self.text.replace("${CONVENTION}", convention)

    def ptx(self, capability: int) -> str:
        target = f"sm_{max(known for known in _KNOWN if known <= max(capability, OLDEST))}"
        text = self.ir("ptx_kernel ")
        description = repr((__version__, llvmlite.__version__, llvm.llvm_version_info, target)) + text
        return cached(description, lambda: _ptx(text, target).encode()).decode()


def threaded(program: Program, given: Any, start: Any, dtype: np.dtype) -> Threaded:
    module = _Scattered()
    assembly = assemble(program, given, start, dtype, module)
    turn = [(module.functions["@advance" if program.advance else "@begin"], 1)]
    for text, times in turn:
        for name, calls in collections.Counter(re.findall(r"call void (@function\d+)", text)).items():
            turn.append((module.functions[name], times * calls))
            if times * calls * module.functions[name].count("\n") > _MOST_INLINED:
                module.functions[name] = module.functions[name].replace("alwaysinline", "noinline", 1)

    body = Body(module)
    body.add(f"store i64 -1, ptr {body.row(assembly.new.detail)}")
    body.add(f"store ptr %sources, ptr {body.row(module.origin)}")
    body.add(f"store i32 %sample, ptr {body.row(module.origin + 1)}")
    for row, pointer in _each_row(body, assembly.inputs):
        body.add(
            f"store i64 {body.let(f'call i64 @fetch(ptr %sources, i64 {row}, i32 %sample)')}, ptr {pointer}"
        )
    body.finish("void @read", "void", ["ptr %sources", "i32 %sample"])
    body = Body(module)
    for row, pointer in _each_row(body, assembly.outputs):
        body.add(
            f"call void @hand_in(ptr %targets, i64 {row}, i64 %sample, i64 {body.let(f'load i64, ptr {pointer}')})"
        )
    body.finish("void @write", "void", ["ptr %targets", "i64 %sample"])
    body = Body(module)
    for row, pointer in _each_row(body, [assembly.record]):
        target = body.row(body.let(f"mul i64 {row}, %stride"), "%line")
        body.add(f"store i64 {body.let(f'load i64, ptr {pointer}')}, ptr {target}")
    body.finish("void @record", "void", ["ptr %line", "i64 %stride"])
    for name, place in ("slot", assembly.slot), ("done", assembly.done):
        body = Body(module)
        body.finish(f"i64 @{name}", f"i64 {body.let(f'load i64, ptr {body.row(place.detail)}')}")
    sources = sum(map(rows_of, assembly.inputs))
    loop = _template().safe_substitute(
        WORKSPACE=module.workspace(), SOURCES=sources, WIDTH=assembly.record.length
    )
    return Threaded(assembly, f"{module.text()}\n{loop}", turn)


def rows_of(place: Node) -> int:
    """A table has one, which holds its address."""
    return 1 if place.uniform else place.length


def _each_row(body: Body, places: list[Node]) -> Iterator[tuple[str, str]]:
    """Its number among those of all the places, and its address."""
    first = 0
    for place in places:
        if count := rows_of(place):
            array = body.row(place.detail)
            with body.counting(count) as indices:
                for index in indices:
                    yield body.let(f"add i64 {first}, {index}"), body.row(index, array)
        first += count


def _ptx(text: str, target: str) -> str:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(target)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    for _ in range(3):  # the table of arrays goes into registers first, then the arrays, then what they index
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
    passes.add_aggressive_dce_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_assembly(module)


@functools.cache
def _template() -> string.Template:
    return string.Template(resources.files(__package__).joinpath("thread.ll").read_text(encoding="utf-8"))
