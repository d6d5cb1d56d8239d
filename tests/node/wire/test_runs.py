"""Data frames that are made many at a time."""

import numpy as np
import pytest

from turncast.node import Geometry
from turncast.node.wire.frames import NO_FINGERPRINT, Data, Parameters
from turncast.node.wire.versions import Versions


@pytest.mark.parametrize("key", [None, bytes(16)])
@pytest.mark.parametrize("size", [900, 10**6, None])
def test_a_long_run_is_the_frames_that_would_be_made_one_at_a_time(key, size):
    wire, parameters = Versions(key)[2], Parameters(NO_FINGERPRINT, size, Geometry(100, 9))
    rows = np.random.default_rng(0).integers(0, 256, (300, 9), np.uint8)
    first = Data(0xFEDC_BA98, 1, 0, 0 if size == 900 else 7, 0, b"", 65_500, 0, 100)
    singly = [
        wire.encode_run(parameters, first._replace(sequence=65_500 + k), 1, [50 + k], rows[k : k + 1])[0]
        for k in range(300)
    ]
    assert list(wire.encode_run(parameters, first, 1, range(50, 350), rows)) == singly
