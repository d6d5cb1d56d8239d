"""Which kernel does a job. Every kernel gives the same bytes, so one can take over at any moment.

A process starts on numpy. The vector kernel for GF(2^8) is several times faster, but compiling it
costs about 0.15 s and 50 MB. It is loaded on request, or once the work done and in hand would
take numpy about as long as the load: no caller then pays more than twice the better choice.
"""

import atexit
import logging
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import NDArray

from turncast.coding.numpy_kernel import NumpyKernel
from turncast.coding.symbols import BytesLike, Octets, Symbols

if TYPE_CHECKING:
    from turncast.coding.vector_kernel import VectorKernel

VECTOR_POLYNOMIAL = 0x11D

# Work is counted in products of two symbols.
_WORTH_LOADING = 400_000_000
_CALL_WORK = 300_000  # numpy's fixed cost for a job, in the same measure

# While it loads, a caller coming back from a system call waits this long for the interpreter lock.
_SWITCH_INTERVAL = 0.0002

_log = logging.getLogger("turncast.coding")


class Kernel(Protocol):
    """Arithmetic in one field, on arrays whose shapes and elements have been checked."""

    name: str
    batch: int  # the rows that `exchange` should be given at a time

    def multiply(self, coefficients: Symbols, rows: Symbols) -> Symbols:
        """The matrix product, as a new array."""

    def exchange(self, rows: Symbols, free: NDArray[np.uint8]) -> list[int]:
        """Pivot each row in turn, in place, on its last non-zero column that is still marked in `free`.

        Returns each row's column, or -1 for a row that has none and so depends on those before it.
        `elimination` explains what the pivot columns hold afterwards.
        """

    def recover(
        self, absent: bytearray, known: bytes, vectors: bytearray, coded: bytearray
    ) -> bytearray | None:
        """A whole block in one call, or None if the vectors are dependent or this kernel has no such call.

        `known` has the source packets in order, without those marked in `absent`. For each of those there is
        a packet in `coded`, and its coefficients in `vectors`.
        """


numpy_kernel = cache(NumpyKernel)

_vector: "VectorKernel | None" = None
_requested = False
_may_wait = True
_loader: threading.Thread | None = None
_starting = threading.Lock()
_exiting = threading.Event()
_work_on_numpy = 0


def kernel_for(polynomial: int, work: int) -> Kernel:
    """The kernel for a job of `work` products."""
    global _work_on_numpy
    if polynomial != VECTOR_POLYNOMIAL:
        return numpy_kernel(polynomial)
    if not _requested:
        _work_on_numpy += work + _CALL_WORK
        if _work_on_numpy >= _WORTH_LOADING:
            prepare_kernels(wait=_may_wait)
    return _vector or numpy_kernel(polynomial)


def checksums(data: BytesLike, size: int, length: int) -> NDArray[np.uint32] | None:
    """The CRC-32 of the first `length` bytes in every `size`, or None where zlib would be as fast."""
    return _vector.checksums(data, size, length) if _vector else None


def shake(seeds: Sequence[bytes], size: int) -> Octets | None:
    """A row of SHAKE-128's output for each seed, or None where hashlib would be as fast."""
    return _vector.shake(seeds, size) if _vector else None


def prepare_kernels(wait: bool) -> None:
    """Bring in the vector kernel for GF(2^8), if the processor has one.

    With `wait=True` it is ready on return. With `wait=False` a thread loads it, and no coding call ever
    waits for that: they run on numpy until it is ready.
    """
    global _requested, _loader
    with _starting:
        if not wait and not _requested:
            loader = threading.Thread(target=_load_in_background, name="turncast-kernels", daemon=True)
            with suppress(RuntimeError):  # no thread to be had
                loader.start()
                _loader = loader
                atexit.register(_finish, loader)
                if hasattr(os, "register_at_fork"):  # a child would have no thread to finish the load
                    os.register_at_fork(before=loader.join)
        _requested = True
    if wait and _loader is not None:
        _loader.join()
    elif wait:
        _load()


def never_wait_for_kernels() -> None:
    """For a live station that may have little to code: if the load becomes worth it, a thread does it."""
    global _may_wait
    _may_wait = False


def keep_to_numpy() -> None:
    """For a live station with small jobs, which the load would stall for no gain."""
    global _requested
    _requested = True


def _load_in_background() -> None:
    interval = sys.getswitchinterval()
    sys.setswitchinterval(min(interval, _SWITCH_INTERVAL))
    try:
        _load()
    finally:
        sys.setswitchinterval(interval)


def _finish(loader: threading.Thread) -> None:
    """A process that ends while a thread is inside LLVM can crash, so let the present step end first."""
    _exiting.set()
    loader.join()


@cache
def _load() -> None:
    """No failure in LLVM is worth a transfer, since numpy gives the same bytes."""
    global _vector
    try:
        from turncast.coding.vector_kernel import VectorKernel, instruction_sets

        candidates = instruction_sets()
    except Exception as error:
        _report("llvmlite", error)
        return
    for isa in candidates:
        if _vector is None and not _exiting.is_set():
            try:
                _vector = VectorKernel(isa, numpy_kernel(VECTOR_POLYNOMIAL))
            except Exception as error:
                _report(f"the {isa} kernel", error)


def _report(what: str, error: Exception) -> None:
    # Imports may fail merely because the interpreter is shutting down.
    if threading.main_thread().is_alive():
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        _log.warning("Coding will be slower, because %s cannot be used: %s", what, reason)
