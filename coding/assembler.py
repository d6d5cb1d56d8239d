"""Writes routines as LLVM IR, and makes them callable. It knows nothing of fields.

llvmlite does that in a fraction of the time and memory that numba takes to load.
No optimiser runs, so a routine is as fast as it is written, and nothing needs to be cached on disk.
"""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

from llvmlite import binding, ir

BYTE, INT32, INT64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)

_VIEW_WORDS, _VIEW_LENGTH = 10, 16  # of a Py_buffer, which starts with the address
_VIEW_FLAGS = {"r": 0, "w": 1}  # PyBUF_SIMPLE and PyBUF_WRITABLE; either refuses what is not contiguous

Operand: TypeAlias = "Word | int"


def _operator(method: str, *first: str) -> Callable[["Word", Operand], "Word"]:
    def apply(self: "Word", other: Operand) -> "Word":
        other = other.value if isinstance(other, Word) else self.value.type(other)
        return Word(self.builder, getattr(self.builder, method)(*first, self.value, other))

    return apply


class Word:
    """An integer of the routine that is being written. An operator on it adds an instruction."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__, __sub__, __mul__ = _operator("add"), _operator("sub"), _operator("mul")
    __floordiv__, __and__, __xor__ = _operator("sdiv"), _operator("and_"), _operator("xor")
    __lt__, __gt__ = _operator("icmp_signed", "<"), _operator("icmp_signed", ">")


class Buffer(NamedTuple):
    start: Word
    size: Word


class Writer:
    """Adds to one routine. Addresses are words, and vectors are llvmlite's own values."""

    def __init__(self, function: Any) -> None:
        self.builder = ir.IRBuilder(function.append_basic_block())

    def word(self, value: Any) -> Word:
        if isinstance(value, Word):
            return value
        return Word(self.builder, INT64(value) if isinstance(value, int) else value)

    def room(self, words: int) -> Word:
        """On the stack."""
        with self.builder.goto_entry_block():
            return self.word(self.builder.ptrtoint(self.builder.alloca(INT64, words), INT64))

    def load(self, address: Word, kind: Any) -> Any:
        return self.builder.load(self.builder.inttoptr(address.value, kind.as_pointer()), align=1)

    def store(self, address: Word, value: Any) -> None:
        self.builder.store(value, self.builder.inttoptr(address.value, value.type.as_pointer()), align=1)

    def byte(self, address: Word) -> Word:
        return self.word(self.builder.zext(self.load(address, BYTE), INT64))

    def set_byte(self, address: Word, value: Operand) -> None:
        self.store(address, self.builder.trunc(self.word(value).value, BYTE))

    def choose(self, condition: Word, then: Operand, otherwise: Operand) -> Word:
        return self.word(
            self.builder.select(*(self.word(each).value for each in (condition, then, otherwise)))
        )

    def when(self, condition: Word) -> Any:
        return self.builder.if_then(condition.value)

    @contextmanager
    def loop(
        self, start: Operand, stop: Operand, step: Operand, carried: list[Any] | None = None
    ) -> Iterator[Word]:
        """As `for` over a range. The body may replace values in `carried`, which afterwards has the last."""
        builder, carried = self.builder, [] if carried is None else carried
        before = builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        initial = [self.word(start).value, *carried]
        phis = [builder.phi(value.type) for value in initial]
        index, carried[:] = self.word(phis[0]), phis[1:]
        builder.cbranch((index < stop).value, body, after)
        builder.position_at_end(body)
        yield index
        for phi, first, following in zip(phis, initial, [(index + step).value, *carried], strict=True):
            phi.add_incoming(first, before)
            phi.add_incoming(following, builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        carried[:] = phis[1:]

    def last(self, stop: Word, condition: Callable[[Word], Word]) -> Word:
        """The highest number below `stop` that meets the condition, or -1."""
        builder, before = self.builder, self.builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        index = self.word(phi := builder.phi(INT64)) - 1
        phi.add_incoming(stop.value, before)
        phi.add_incoming(index.value, body)
        builder.cbranch((index < 0).value, after, body)
        builder.position_at_end(body)
        builder.cbranch(condition(index).value, after, head)
        builder.position_at_end(after)
        return index

    def intrinsic(self, name: str, *operands: Any) -> Any:
        """One of LLVM's, whose result is of the same type as its first operand."""
        module, kind = (
            self.builder.module,
            ir.FunctionType(operands[0].type, [each.type for each in operands]),
        )
        return self.builder.call(module.globals.get(name) or ir.Function(module, kind, name), operands)

    def call(self, function: Any, *arguments: Operand, result: Any = INT64) -> Word:
        """A C function of this process, as ctypes gives it."""
        kind = ir.FunctionType(result, [INT64] * len(arguments))
        address = self.builder.inttoptr(
            INT64(ctypes.cast(function, ctypes.c_void_p).value), kind.as_pointer()
        )
        return self.word(self.builder.call(address, [self.word(each).value for each in arguments]))

    def copy(self, target: Word, source: Word, size: Operand) -> None:
        self.call(ctypes.memmove, target, source, size)

    @contextmanager
    def memory(self, size: Word) -> Iterator[Word]:
        """The body is skipped if there is none to be had."""
        start = self.call(ctypes.pythonapi.PyMem_RawMalloc, size)
        with self.when(start > 0):
            yield start
            self.call(ctypes.pythonapi.PyMem_RawFree, start, result=ir.VoidType())

    @contextmanager
    def unlocked(self) -> Iterator[None]:
        """Lets other threads run."""
        state = self.call(ctypes.pythonapi.PyEval_SaveThread)
        yield
        self.call(ctypes.pythonapi.PyEval_RestoreThread, state, result=ir.VoidType())


class Routine(NamedTuple):
    """`write` is given a `Writer` and the arguments, and may return a `Word`.

    Each letter of `arguments` is one: `r` a buffer that is read, `w` one that is written, and `n` a number.
    """

    arguments: str
    write: Callable[..., Word | None]


def _define(module: Any, name: str, routine: Routine) -> None:
    function = ir.Function(module, ir.FunctionType(INT64, [INT64] * len(routine.arguments)), name)
    writer, python = Writer(function), ctypes.pythonapi
    rooms = [writer.room(_VIEW_WORDS) for _ in routine.arguments]
    views: list[Word] = []
    arguments: list[Word | Buffer] = []

    def leave(result: Operand) -> None:
        for view in views:
            writer.call(python.PyBuffer_Release, view, result=ir.VoidType())
        writer.builder.ret(writer.word(result).value)

    for letter, value, view in zip(routine.arguments, map(writer.word, function.args), rooms, strict=True):
        if letter == "n":
            arguments.append(value)
            continue
        with writer.when(
            writer.call(python.PyObject_GetBuffer, value, view, _VIEW_FLAGS[letter], result=INT32) < 0
        ):
            leave(0)  # and ctypes raises the error that has been set
        views.append(view)
        arguments.append(Buffer(*(writer.word(writer.load(view + at, INT64)) for at in (0, _VIEW_LENGTH))))
    leave(routine.write(writer, *arguments) or 0)


def host_features() -> set[str]:
    """Of an x86-64 processor, in LLVM's names. Any other has none."""
    if not binding.get_process_triple().startswith("x86_64"):
        return set()
    return {name for name, present in binding.get_host_cpu_features().items() if present}


def translate(routines: Sequence[Routine], features: Sequence[str]) -> tuple[Any, Any]:
    """LLVM's module for the routines, and the machine that has only these features."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    module = ir.Module()
    module.triple = binding.get_process_triple()
    for number, routine in enumerate(routines):
        _define(module, f"turncast_{number}", routine)
    machine = binding.Target.from_triple(module.triple).create_target_machine(
        "x86-64", ",".join(f"+{name}" for name in features), opt=1, jit=True
    )
    return binding.parse_assembly(str(module), binding.create_context()), machine


def assemble(routines: Sequence[Routine], features: Sequence[str]) -> list[Callable[..., int]]:
    binding.check_jit_execution()  # a host that forbids it would otherwise end the process
    engine = binding.create_mcjit_compiler(*translate(routines, features))
    engine.finalize_object()
    functions: list[Callable[..., int]] = []
    for number, routine in enumerate(routines):
        kinds = [ctypes.c_int64 if letter == "n" else ctypes.py_object for letter in routine.arguments]
        function: Any = ctypes.PYFUNCTYPE(ctypes.c_int64, *kinds)(
            engine.get_function_address(f"turncast_{number}")
        )
        function.engine = engine  # which owns the code
        functions.append(function)
    return functions
