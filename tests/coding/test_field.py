import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.reference_field import byte_products, packed, product, reference, unpacked
from turncast.coding import Field
from turncast.coding.symbols import pack, symbol_type, unpack
from turncast.coding.vector_kernel import tables_for


def symbols(bits, *shape):
    return np.random.default_rng([bits, *shape]).integers(0, 2**bits, shape, symbol_type(bits))


def shifted(array, offset):
    """A copy that starts `offset` elements past a 64-byte boundary."""
    room = np.empty(array.size + 128, array.dtype)
    start = -room.ctypes.data % 64 // array.itemsize + offset
    copy = room[start : start + array.size].reshape(array.shape)
    copy[:] = array
    return copy


@pytest.mark.parametrize("bits", range(1, 33))
def test_every_field_is_the_default_one_of_galois(bits):
    assert Field(bits).polynomial == int(reference(bits).irreducible_poly)
    coefficients, rows = symbols(bits, 3, 4), symbols(bits, 4, 9)
    coefficients[0], rows[:, 0] = 2**bits - 1, 2**bits - 1
    result = Field(bits).matmul(coefficients, rows)
    assert result.dtype == symbol_type(bits)
    assert np.array_equal(result, product(bits, coefficients, rows))


def test_every_product_of_two_bytes_matches_galois(kernel):
    elements = np.arange(256, dtype=np.uint8)
    assert np.array_equal(Field(8).matmul(elements[:, None], elements[None]), byte_products())


def test_every_length_at_every_alignment_matches_galois(kernel):
    coefficients, rows = symbols(8, 5, 3), symbols(8, 3, 200)
    expected = product(8, coefficients, rows)
    for offset in range(64):
        factors = shifted(coefficients, offset)
        for length in range(201):
            result = kernel.multiply(factors, shifted(rows[:, :length], offset))
            assert np.array_equal(result, expected[:, :length]), (offset, length)


def test_every_small_shape_matches_galois(kernel):
    for outputs in range(14):
        for count in range(20):
            coefficients, rows = symbols(8, outputs, count), symbols(8, count, 70)
            assert np.array_equal(Field(8).matmul(coefficients, rows), product(8, coefficients, rows))


@pytest.mark.parametrize("shape", [(131, 67, 1409), (3, 700, 1280), (2, 3, 70_001)])
def test_jobs_of_many_tiles_match_galois(kernel, shape):
    coefficients, rows = symbols(8, *shape[:2]), symbols(8, *shape[1:])
    assert np.array_equal(Field(8).matmul(coefficients, rows), product(8, coefficients, rows))


@pytest.mark.parametrize("bits", [1, 16, 20])
def test_other_fields_match_galois_at_every_length_and_alignment(bits):
    coefficients, rows = symbols(bits, 3, 11), symbols(bits, 11, 70)
    expected = product(bits, coefficients, rows)
    for offset in range(64 // rows.itemsize):
        for length in range(71):
            result = Field(bits).matmul(coefficients, shifted(rows[:, :length], offset))
            assert np.array_equal(result, expected[:, :length]), (offset, length)


@pytest.mark.parametrize("bits", [1, 16, 20])
def test_other_fields_match_galois_across_tiles(bits):
    # Repeating outputs and columns makes a large job whose answer is cheap to know.
    coefficients, rows = symbols(bits, 7, 19), symbols(bits, 19, 13)
    down = 160 // bits
    result = Field(bits).matmul(np.tile(coefficients, (down, 1)), np.tile(rows, (1, 70)))
    assert np.array_equal(result, np.tile(product(bits, coefficients, rows), (down, 70)))


def test_any_layout_or_integer_type_is_accepted_and_left_unchanged(kernel):
    coefficients, rows = symbols(8, 6, 5), symbols(8, 5, 90)
    expected = product(8, coefficients, rows)
    for form in (
        np.asfortranarray,
        lambda array: np.repeat(array, 2, axis=1)[:, ::2],
        lambda array: array[::-1].copy()[::-1],
        lambda array: np.frombuffer(array.tobytes(), np.uint8).reshape(array.shape),
        lambda array: array.astype(">i8"),
        reference(8),
    ):
        left, right = form(coefficients), form(rows)
        result = Field(8).matmul(left, right)
        assert type(result) is np.ndarray
        assert np.array_equal(result, expected)
        assert np.array_equal(left, coefficients) and np.array_equal(right, rows)


def test_gfni_matrices_are_the_published_ones_for_this_polynomial():
    matrices = np.frombuffer(tables_for(True, byte_products()), "<u8")[: 4 * 256 : 4]
    assert [int(matrices[factor]) for factor in (1, 2, 7, 16)] == [
        0x0102040810204080,
        0x8001828488102040,
        0xC183C74E5CB870E0,
        0x102050B071E2C488,
    ]


ONES = np.ones((2, 2), np.uint8)


@pytest.mark.parametrize(
    ("bits", "coefficients", "rows", "error", "message"),
    [
        (8, [[1]], ONES, TypeError, "'coefficients' must be a numpy array, not list"),
        (8, ONES, ONES[0], ValueError, r"'rows' must have 2 dimensions, not shape \(2,\)"),
        (8, ONES, ONES / 2, TypeError, "'rows' must have an integer dtype, not float64"),
        (8, ONES, ONES[:1], ValueError, r"one column for each row .* \(2, 2\) against \(1, 2\)"),
        (8, np.full((2, 2), 256), ONES, ValueError, "'coefficients' .* from 0 to 255, not 256"),
        (8, ONES, np.full((2, 2), -1), ValueError, "'rows' .* not -1"),
        (1, ONES, ONES * 2, ValueError, "from 0 to 1, not 2"),
        (20, ONES, np.full((2, 2), 2**20, np.uint32), ValueError, "not 1048576"),
    ],
)
def test_matmul_names_the_argument_the_rule_and_the_value(bits, coefficients, rows, error, message):
    with pytest.raises(error, match=message):
        Field(bits).matmul(coefficients, rows)


@pytest.mark.parametrize(
    ("bits", "error"), [(0, ValueError), (33, ValueError), (8.0, TypeError), (True, TypeError)]
)
def test_a_field_size_out_of_range_is_refused(bits, error):
    with pytest.raises(error, match=f"'bits' .* not {bits}"):
        Field(bits)


def test_sizes_count_whole_symbols_then_whole_bytes():
    assert [Field(bits).packed_size(5) for bits in (1, 8, 16, 20)] == [1, 5, 10, 13]
    assert [Field(20).coded_size(payload) for payload in (1, 3, 1250, 1251)] == [3, 5, 1250, 1253]
    assert Field(16).coded_size(7) == 8


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.integers(1, 32), st.binary(min_size=1, max_size=80))
def test_symbols_are_read_and_written_most_significant_bit_first(bits, data):
    rows = [data, data[::-1]]
    expected = [unpacked(bits, row) for row in rows]
    values = unpack(np.array([list(row) for row in rows], np.uint8), bits, len(expected[0]))
    assert values.tolist() == expected
    assert [row.tobytes() for row in pack(values, bits)] == [packed(bits, row) for row in expected]
