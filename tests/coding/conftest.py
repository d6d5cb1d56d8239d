from functools import cache

import pytest
from llvmlite import ir

from turncast.coding import kernels
from turncast.coding.assembler import Writer
from turncast.coding.routines import INSTRUCTION_SETS
from turncast.coding.vector_kernel import VectorKernel, instruction_sets


def affine_in_software(builder, data, matrices, constant):
    """gf2p8affineqb as Intel defines it: bit i = parity(matrix byte 7 - i AND data) XOR constant bit i."""
    lanes = data.type.count
    result = data.type([constant.constant] * lanes)
    for bit in range(8):
        order = ir.VectorType(ir.IntType(32), lanes)([lane // 8 * 8 + 7 - bit for lane in range(lanes)])
        parity = builder.and_(data, builder.shuffle_vector(matrices, matrices, order))
        for shift in (4, 2, 1):
            parity = builder.xor(parity, builder.lshr(parity, data.type([shift] * lanes)))
        parity = builder.and_(parity, data.type([1] * lanes))
        result = builder.xor(result, builder.shl(parity, data.type([bit] * lanes)))
    return result


@cache
def build(name):
    numpy_kernel = kernels.numpy_kernel(kernels.VECTOR_POLYNOMIAL)
    if name == "numpy":
        return numpy_kernel
    if name in INSTRUCTION_SETS:
        return VectorKernel(name, numpy_kernel)

    def intrinsic(writer, called, *operands):
        if "gf2p8affineqb" in called:
            return affine_in_software(writer.builder, *operands)
        return real(writer, called, *operands)

    real = Writer.intrinsic
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Writer, "intrinsic", intrinsic)
        return VectorKernel(
            name.removesuffix("-in-software"), numpy_kernel, INSTRUCTION_SETS["avx2"].features
        )


NAMES = ["numpy"]
if HERE := instruction_sets():
    NAMES += [name if name in HERE else f"{name}-in-software" for name in INSTRUCTION_SETS]


@pytest.fixture(params=NAMES)
def kernel(request, monkeypatch):
    """Each kernel for GF(2^8) that this machine can run, made the one that serves the public API."""
    chosen = build(request.param)
    monkeypatch.setattr(kernels, "_vector", None if request.param == "numpy" else chosen)
    monkeypatch.setattr(kernels, "_requested", True)
    return chosen
