"""Fits packets and blocks to the link, and refuses frames that it could not carry."""

from bisect import bisect_right
from collections.abc import Collection
from dataclasses import replace

from turncast.node.core import MILLISECOND, SECOND, ceil_div
from turncast.node.settings import DEFAULT_GEOMETRY, MAX_BLOCK_BYTES, MAX_PAYLOAD, FilePlan, Geometry
from turncast.node.wire.bursts import Framing
from turncast.node.wire.encoding import Encoding
from turncast.node.wire.frames import NO_FINGERPRINT, Parameters

# A larger block wastes less on its unluckiest receiver, but each byte costs in proportion to decode.
MOST_CHOSEN_PACKETS = 2_048
_CODING_RATE = 1 << 36  # bit/s times packets in a block; at 10% loss, about a tenth of a processor
_ALL_CODED = 10  # times that work, for a latecomer to a repeated stream, who hears only repair
_LIVE_PACKETS = 64  # a block that is cut short still takes its whole size in both ends' windows
_FRAMES_PER_BURST = 4  # the fewest for which `max_burst` should have room, counting the offers


class SmallMtu(ValueError):
    def __str__(self) -> str:
        return "mtu = {:,} B is too small for {}. The least that would do is {:,} B.".format(*self.args)

    def wrapped(self, size: int) -> "SmallMtu":
        """As a user sees it, whose mtu also counts what a link puts around each frame."""
        mtu, what, least = self.args
        if size:
            what += f", and {size} B that the link puts around each"
        return SmallMtu(mtu + size, what, least + size)


def _chosen(plan: FilePlan) -> Collection[str]:
    if plan.choose is None and plan.geometry == DEFAULT_GEOMETRY and plan.radio.mtu:
        return "payload", "block_packets"
    return plan.choose or ()


def choose_geometry(plan: FilePlan, wire: Encoding, size: int | None) -> Geometry:
    radio, geometry = plan.radio, plan.geometry
    choose = _chosen(plan)

    def shaped(payload: int) -> Geometry:
        most = min(geometry.block_packets, MAX_BLOCK_BYTES // payload)
        if "block_packets" in choose and size is None and plan.latency is not None:
            most = min(most, _LIVE_PACKETS)
        if "block_packets" in choose and size is not None:
            coding = radio.rate * (_ALL_CODED if plan.repeat else 1)
            most = max(most, min(MOST_CHOSEN_PACKETS, _CODING_RATE // coding, MAX_BLOCK_BYTES // payload))
            packets = ceil_div(size, payload)
            most = ceil_div(packets, ceil_div(packets, most))  # blocks of one size
        return replace(geometry, block_packets=most, payload=payload)

    def frame(payload: int) -> int:
        return wire.data_size(Parameters(NO_FINGERPRINT, size, shaped(payload)))

    payload = geometry.payload
    if "payload" in choose:
        most = radio.mtu or frame(payload)
        if radio.max_burst is not None:
            fitting = radio.max_burst * radio.rate // (8 * SECOND * _FRAMES_PER_BURST) - radio.overhead
            most = min(most, max(fitting, wire.least_mtu()))
        payload = max(1, bisect_right(range(1, MAX_PAYLOAD + 1), most, key=frame))
        if radio.mtu and size is not None:
            payload = ceil_div(size, ceil_div(size, payload))  # as many packets, and the last one full
    least = max(wire.least_mtu(), frame(payload))
    if radio.mtu is not None and least > radio.mtu:
        what = f"a payload of {payload:,} B" if least > wire.least_mtu() else "offers and reports"
        raise SmallMtu(
            radio.mtu,
            f"{what} in version {wire.version} of the wire format{f', with {wire.protection}' * wire.keyed}",
            least,
        )
    return shaped(payload)


def check_max_burst(plan: FilePlan, framing: Framing) -> None:
    if (most := plan.radio.max_burst) is None:
        return
    offers = framing.offers_time()
    if most >= (least := framing.spacing(1) + offers):
        return
    if "payload" in _chosen(plan):  # frames that are sized to suit grow with the burst
        least = max(least, ceil_div(_FRAMES_PER_BURST * offers, _FRAMES_PER_BURST - 1))
    raise ValueError(
        f"max_burst = {most / SECOND:g} s is too short for a frame of {framing.frame_size:,} B between "
        f"two offers. The least that would do is {ceil_div(least, MILLISECOND) / 1_000:g} s."
    )
