"""When and how the vector kernel comes in. That happens once in a process, so most tests start one."""

import os
import platform
import subprocess
import sys
import textwrap
import zlib

import numpy as np
import pytest

from turncast.coding import Field, kernels, seeded_coefficients, seeded_vectors, vector_kernel
from turncast.coding.assembler import Routine, assemble, translate
from turncast.coding.routines import INSTRUCTION_SETS, routines
from turncast.coding.vector_kernel import VectorKernel, instruction_sets

FASTEST = [*instruction_sets(), "numpy"][0]
needs_vectors = pytest.mark.skipif(FASTEST == "numpy", reason="this processor has no vector kernel")

PRELUDE = """
import sys
import numpy as np
from turncast.coding import *
from turncast.coding import kernels

def code(size):
    rows = np.random.default_rng(1).integers(0, 256, (size, 1280), np.uint8)
    assert np.array_equal(Field(8).matmul(np.eye(size, dtype=np.uint8), rows), rows)

def serving():
    return kernels._vector.name if kernels._vector else "numpy"
"""


def start(script, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", PRELUDE + textwrap.dedent(script)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output(process):
    try:
        text, _ = process.communicate(timeout=120)
    finally:
        process.kill()
    assert process.returncode == 0, text
    return text.strip()


def test_small_jobs_import_neither_galois_nor_llvm():
    script = """
        for bits in (1, 8, 16, 20):
            Encoder(Field(bits), bytes(6250), 5).combine([seeded_coefficients(Field(bits), b"", 5)])
        code(32)
        print(sorted({"galois", "llvmlite"} & set(sys.modules)))
    """
    assert output(start(script)) == "[]"


@pytest.mark.parametrize("jobs", ["code(1024)", "for _ in range(80): code(128)"])
def test_a_large_job_or_many_small_ones_bring_in_the_fastest_kernel(jobs):
    script = f"{jobs}\nprint(serving(), 'numba' in sys.modules)"
    assert output(start(script)).split() == [FASTEST, "False"]


def test_coding_goes_on_while_a_background_load_is_held_up():
    script = """
        import threading
        release = threading.Event()

        class SlowDisk:
            def find_spec(self, name, path, target=None):
                if name == "llvmlite":
                    release.wait()

        # A finder runs under the global import lock, so nothing else may be imported meanwhile.
        code(2)
        sys.meta_path.insert(0, SlowDisk())
        interval = sys.getswitchinterval()
        prepare_kernels(wait=False)
        code(900)
        print(serving())
        release.set()
        prepare_kernels(wait=True)
        code(32)
        print(serving(), sys.getswitchinterval() == interval)
    """
    assert output(start(script)).split() == ["numpy", FASTEST, "True"]


def test_a_process_may_end_during_a_background_load():
    assert output(start("prepare_kernels(wait=False)")) == ""


def test_a_broken_llvm_costs_one_warning_and_no_result():
    text = output(start("sys.modules['llvmlite'] = None\nprepare_kernels(wait=True)\ncode(32)"))
    assert text.startswith("Coding will be slower, because llvmlite cannot be used") and "\n" not in text


@pytest.mark.parametrize(
    ("features", "expected"),
    [
        ("", []),
        ("avx pclmul gfni", []),
        ("avx2 pclmul avx512f avx512bw", ["avx2"]),
        ("avx2 pclmul gfni", ["gfni", "avx2"]),
        ("avx2 pclmul gfni avx512f avx512bw", ["gfni-512", "gfni", "avx2"]),
    ],
)
def test_a_processor_gets_the_kernels_that_it_has_instructions_for(monkeypatch, features, expected):
    monkeypatch.setattr(vector_kernel, "host_features", lambda: set(features.split()))
    assert instruction_sets() == expected


def test_a_process_that_is_told_to_compile_nothing_stays_on_numpy():
    script = "prepare_kernels(wait=True)\ncode(32)\nprint(serving())"
    assert output(start(script, NUMBA_DISABLE_JIT="1")) == "numpy"


@needs_vectors
def test_a_host_that_forbids_new_code_costs_only_warnings():
    script = """
        import ctypes
        if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE, as systemd's MemoryDenyWriteExecute does
            raise SystemExit(print("unsupported"))
        prepare_kernels(wait=True)
        code(32)
        print(serving())
    """
    if sys.platform != "linux" or (text := output(start(script))) == "unsupported":
        pytest.skip("this system cannot forbid it")
    *warnings, serving = text.splitlines()
    assert serving == "numpy" and all(line.startswith("Coding will be slower") for line in warnings)


@needs_vectors
def test_a_routine_refuses_a_buffer_that_it_could_not_use_and_lets_go_of_the_others():
    (copy,) = assemble([Routine("rw", lambda w, source, target: w.copy(target.start, source.start, 2))], [])
    source, target = bytearray(b"ab"), bytearray(2)
    with pytest.raises(BufferError):
        copy(source, b"xx")
    with pytest.raises(ValueError, match="contiguous"):
        copy(source, np.zeros(4, np.uint8)[::2])
    copy(source, target)
    source.clear()  # which a buffer that was still held would refuse
    assert target == b"ab"


@pytest.mark.parametrize("length", [64, 65, 79, 127, 128, 129, 1_416, 65_000])
@pytest.mark.parametrize("spare", [0, 4])
def test_checksums_are_zlibs(kernel, length, spare):
    size = length + spare
    data = np.random.default_rng(length).bytes(5 * size)
    sums = kernels.checksums(data, size, length)
    if kernel.name == "numpy":
        assert sums is None
    else:
        assert sums.tolist() == [zlib.crc32(data[at : at + length]) for at in range(0, len(data), size)]
    assert kernels.checksums(data, size, 63) is None


@pytest.mark.parametrize(
    "lengths", [[10] * 8, [10] * 45, [0] * 9, [166] * 9, [167] * 9, [168] * 9, [3, 4] * 5, []]
)
@pytest.mark.parametrize(("bits", "count"), [(8, 1), (8, 168), (8, 169), (8, 2_048), (1, 13), (20, 101)])
def test_vectors_made_together_are_those_made_one_by_one(kernel, lengths, bits, count):
    seeds = [np.random.default_rng(number).bytes(length) for number, length in enumerate(lengths)]
    together = seeded_vectors(Field(bits), iter(seeds), count)
    assert list(map(bytes, together)) == [seeded_coefficients(Field(bits), seed, count) for seed in seeds]


@needs_vectors
def test_a_kernel_that_computes_wrongly_is_refused(monkeypatch):
    monkeypatch.setattr(vector_kernel, "tables_for", lambda *_: b"\1" * 256 * 33)
    with pytest.raises(ArithmeticError, match="differ from the numpy kernel"):
        VectorKernel(FASTEST, kernels.numpy_kernel(Field(8).polynomial))


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="GFNI is an x86 extension")
@pytest.mark.parametrize(("name", "register"), [("gfni", "%ymm"), ("gfni-512", "%zmm")])
def test_the_gfni_kernels_compile_to_their_instruction_on_any_host(name, register):
    isa = INSTRUCTION_SETS[name]
    module, machine = translate(routines(isa), isa.features)
    lines = [line for line in machine.emit_assembly(module).splitlines() if "vgf2p8affineqb" in line]
    assert lines and all(register in line for line in lines)
