"""A sender's stamp travels in either version, at any mtu, in room that earlier releases skip."""

import pytest

from support.cores import KEY
from turncast.node.settings import Geometry, Stamp
from turncast.node.wire.frames import Answer, Offer, Parameters, Patience, Slot
from turncast.node.wire.versions import Versions

STAMP = Stamp(0x06_0102_0304_0506 * 1_000, 0xABCDEF)
PARAMETERS = Parameters(bytes(range(16)), 1_000, Geometry(4, 40), 1, stamp=STAMP)
OFFER = Offer(
    1, 0, 0, PARAMETERS, Patience(10**9, 10**9), Answer(60, 1), tuple(Slot(k, 0) for k in range(1, 9))
)


@pytest.mark.parametrize(
    ("version", "key", "spelt"),
    [
        (1, None, "00000000 abcdef06  00000000 01020304  00000000 05060000"),
        (1, KEY, "00000000 abcdef 06010203040506 0000"),
        (2, None, "0c0d0e0f abcdef 06010203040506"),
    ],
)
def test_the_stamp_lies_where_the_specification_says(version, key, spelt):
    assert bytes.fromhex(spelt) in Versions(key)[version].encode(OFFER)


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize("version", [1, 2])
def test_offers_fit_every_mtu_and_agree_on_the_stamp(version, key):
    least = Versions(key)[version].least_mtu()
    for mtu in range(least, least + 60):
        wire = Versions(key)[version]
        frames = [page(0) for page in wire.pages(OFFER, mtu)]
        heard = [wire.parse(frame) for frame in frames]
        has_room = version == 2 or mtu >= least + (16 if key else 24)
        assert max(map(len, frames)) <= mtu
        assert {offer.parameters.stamp for offer in heard if offer.parameters} == {
            STAMP if has_room else None
        }
        assert sorted(slot.receiver for offer in heard for slot in offer.slots) == list(range(1, 9))
